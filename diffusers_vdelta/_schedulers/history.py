"""What multistep schedulers remember, kept in line with a sample that we change."""

from typing import Any

from torch import Tensor

from .families import Scale, family_of

# Earlier samples, from which a later step starts again and so would undo our change.
_SAMPLES = ("sample", "last_sample", "cur_sample")


def shifted(x: Tensor, change: Tensor, scale: Scale = 1.0) -> Tensor:
    """x + scale·change, rounded once to the dtype of `x`."""
    return (x + scale * change).to(x.dtype)


class History:
    def __init__(self) -> None:
        self._seen: dict[str, tuple[Tensor, Scale]] = {}  # each stored sample, with its α

    def note(self, scheduler: Any, alpha: Scale) -> None:
        """Call after every stock step: a sample that is new was stored at this step's α."""
        for name in _SAMPLES:
            sample = vars(scheduler).get(name)
            if not isinstance(sample, Tensor):
                self._seen.pop(name, None)
            elif name not in self._seen or self._seen[name][0] is not sample:
                self._seen[name] = (sample, alpha)

    def _shift_sample(self, scheduler: Any, name: str, change: Tensor, scale: Scale) -> None:
        sample, alpha = self._seen[name]
        self._seen[name] = (shifted(sample, change, scale), alpha)
        setattr(scheduler, name, self._seen[name][0])

    def shift_noise(self, scheduler: Any, change: Tensor, scale: Scale) -> None:
        """UniPC's corrector starts again from this step's sample, whose noise has to follow."""
        for name in self._seen:
            self._shift_sample(scheduler, name, change, scale)

    def shift(self, scheduler: Any, change: Tensor) -> None:
        """Make it as if the clean image had been greater by `change` all along."""
        for name, (_, alpha) in self._seen.items():
            self._shift_sample(scheduler, name, change, alpha)
        family = family_of(type(scheduler))
        if family.keeps_velocity and scheduler.prev_derivative is not None:
            scheduler.prev_derivative = shifted(scheduler.prev_derivative, change, -1.0)
        if family.keeps_clean(scheduler.config):
            scheduler.model_outputs = [
                None if clean is None else shifted(clean, change)
                for clean in scheduler.model_outputs
            ]


def reorder(scheduler: Any, index: Tensor, shape: tuple[int, ...]) -> None:
    """Let all that the scheduler stores in the sample's `shape` follow a resampled batch."""

    def follow(value: Any) -> Any:
        if isinstance(value, list):
            return [follow(item) for item in value]
        return value[index] if isinstance(value, Tensor) and value.shape == shape else value

    vars(scheduler).update({name: follow(value) for name, value in vars(scheduler).items()})
