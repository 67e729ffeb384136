"""Counting the tensor operations of a scheduler's steps. On a GPU, each is a launch."""

from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class Tally(TorchDispatchMode):
    """Operations other than views, and the most elements that one of them returned."""

    count = largest = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and function._schema.name != "aten::_unsafe_view":
            self.count += 1
            self.largest = max(self.largest, result.numel() if isinstance(result, Tensor) else 0)
        return result


def count_operations(scheduler: Any, x: Tensor, steps: int = 20) -> list[Tally]:
    scheduler.set_timesteps(steps)
    tallies = []
    for t in scheduler.timesteps:
        output = 0.9 * x
        with Tally() as tally:
            x = scheduler.step(output, t, x)[0]
        tallies.append(tally)
    return tallies
