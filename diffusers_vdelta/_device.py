"""All that depends on the kind of device. No other module asks which one it is on.

MPS has no float64, so small exact sums are done on the host. It also reads the source of a
non-blocking copy late and does not keep it alive, so every copy here blocks: upload constants once
a run, not once a step.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d


def on_host(x: Tensor) -> bool:
    """Whether reading `x` costs no wait."""
    return x.device.type == "cpu"


def fork_rng(device: torch.device) -> AbstractContextManager[object]:
    """Put the global generators of the host and of `device` back afterwards."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng([], device_type="cpu")
    return torch.random.fork_rng([device], device_type=device.type)


def rng_snapshot() -> Callable[[], None]:
    """A function that sets the global generators of CUDA and MPS back to now."""
    states: list[tuple[Callable[[Tensor], object], Tensor]]
    states = [(one.set_state, one.get_state()) for one in torch.cuda.default_generators]
    if torch.backends.mps.is_available():
        states.append((torch.mps.set_rng_state, torch.mps.get_rng_state()))

    def restore() -> None:
        for set_state, state in states:
            set_state(state)

    return restore


@contextmanager
def on_one_core() -> Iterator[None]:
    """Leave the other cores to a codec. Between small operations, torch's idle threads would spin.

    OpenMP's own setting holds for this thread alone, unlike `torch.set_num_threads`.
    """
    threads = torch.get_num_threads()
    limit: Callable[[int], object] = lambda count: None  # noqa: E731
    with suppress(AttributeError, OSError, TypeError):  # where it is out of reach, nothing is set
        limit = ctypes.CDLL(None).omp_set_num_threads
    limit(1)
    try:
        yield
    finally:
        limit(threads)


def exact(x: Tensor) -> Tensor:
    """`x` in float64 on the host. This waits for the device."""
    return x.detach().cpu().double()


def upload(x: Tensor, like: Tensor) -> Tensor:
    """`x` with the dtype and the device of `like`. The cast comes first, for the sake of MPS."""
    return x.to(like.dtype).to(like.device)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch `torch.autocast` off, which would leave a product of matrices too few digits."""
    kind = like.device.type
    has_autocast = torch.amp.is_autocast_available(kind)
    return torch.autocast(kind, enabled=False) if has_autocast else nullcontext()


def area_pool(x: Tensor, size: tuple[int, int]) -> Tensor:
    """`adaptive_avg_pool2d` of (N, C, H, W), which MPS has only for sizes that divide."""
    if not x.is_mps or (x.shape[2] % size[0] == 0 and x.shape[3] % size[1] == 0):
        return adaptive_avg_pool2d(x, size)

    def weights(new: int, old: int) -> Tensor:
        cells = torch.arange(new, device=x.device)[:, None]
        pixels = torch.arange(old, device=x.device)
        inside = ((pixels + 1) * new > cells * old) & (pixels * new < (cells + 1) * old)
        return (inside / inside.sum(1, keepdim=True)).to(x.dtype)

    with full_precision(x):
        return weights(size[0], x.shape[2]) @ x @ weights(size[1], x.shape[3]).T
