"""For type checkers alone: the members that a wrapped scheduler has from the stock one.

Its class is made at run time, and Python's types cannot say "both of these classes".
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar, overload

from torch import Tensor

Stock = TypeVar("Stock", covariant=True)
_Method = TypeVar("_Method", covariant=True)


class _Steps(Protocol[_Method]):
    @property
    def step(self) -> _Method: ...


class _SetsTimesteps(Protocol[_Method]):
    @property
    def set_timesteps(self) -> _Method: ...


class _Step(Protocol):
    """The stock class's own method, with its arguments, if the checker knows that class."""

    @overload
    def __get__(self, own: "StockMembers[_Steps[_Method]]", owner: object) -> _Method: ...
    @overload
    def __get__(self, own: object, owner: object) -> Callable: ...


class _SetTimesteps(Protocol):
    @overload
    def __get__(self, own: "StockMembers[_SetsTimesteps[_Method]]", owner: object) -> _Method: ...
    @overload
    def __get__(self, own: object, owner: object) -> Callable[..., None]: ...


class StockMembers(Generic[Stock]):
    step: _Step
    set_timesteps: _SetTimesteps
    scale_model_input: Callable[..., Tensor]
    add_noise: Callable[..., Tensor]
    timesteps: Tensor
    unwrap: Callable[[], Stock]
