"""What happens to the sample between two steps, and whether the pipeline or a callback did it.

What a pipeline does there shows which part of its source it keeps. What a callback does belongs
to that one call, and says nothing of the pipeline.
"""

import re
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from .layouts import Layout

_CONDITIONS = re.compile("embed|prompt|_ids")


def tensors_in(values: Iterable[object]) -> dict[str, Tensor]:
    """Of a callback's arguments and result. The older convention passes the latents unnamed."""
    named: dict[str, object] = {}
    for value in values:
        if isinstance(value, Mapping):
            named.update(value)
        elif isinstance(value, Tensor) and value.ndim > 2:
            named["latents"] = value
    tensors = {k: v for k, v in named.items() if isinstance(v, Tensor) and not v.is_meta}
    return {k: v.detach() for k, v in tensors.items() if not _CONDITIONS.search(str(k))}


def _moved(old: Tensor | None, new: Tensor) -> Tensor | None:
    """Where the two differ by more than a cast, or None if they cannot be compared."""
    return None if old is None or old.shape != new.shape else new != old.to(new)


class Edits:
    """Nothing here waits for the device until the run is over."""

    def __init__(self, progress: Callable[[], object]):
        """`progress()` changes with each step."""
        self._progress = progress
        self._callbacks: list[tuple[object, Tensor | bool]] = []  # when, and whether it changed
        self.restart()

    def restart(self) -> None:
        """For a new run."""
        self._left: Tensor | None = None
        self._counts: Tensor | None = None

    def leave(self, sample: Tensor) -> None:
        """The sample is handed to the pipeline, which may write into it."""
        self._left = sample.detach().clone()

    def meet(self, sample: Tensor) -> None:
        """The sample comes back from the pipeline."""
        if (moved := _moved(self._left, sample.detach())) is not None:
            counts = self._counts
            if counts is None or counts.shape != moved.shape:
                counts = torch.zeros_like(moved, dtype=torch.float32)
            self._counts = counts + moved

    def note_callback(self, before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> None:
        for name, new in after.items():
            moved = _moved(before.get(name), new)
            self._callbacks.append((self._progress(), moved is None or moved.any()))
        if self._left is not None and "latents" in after:
            if "latents" in before:
                self.meet(before["latents"])
            self.leave(after["latents"])

    def by_callback(self, at_end: bool = False) -> bool:
        """Whether a callback changed the latents or a mask: at all, or after the last step."""
        now = self._progress()
        return any(changed for when, changed in self._callbacks if when == now or not at_end)

    def put_back(self, layout: Layout, steps: int) -> Tensor | None:
        """(N, 1, h, w) on the CPU: after what share of the steps the pipeline replaced each place
        of the sample. None if it never did."""
        if (counts := self._counts) is None or counts.is_meta or steps < 2 or not counts.any():
            return None
        zero, one, found = map(layout.unpack, (0 * counts, 0 * counts + 1, counts))  # it is affine
        counts = ((found - zero) / (one - zero)).nan_to_num(0).round()
        return (counts.amax(1, keepdim=True) / (steps - 1)).clamp(0, 1).cpu()
