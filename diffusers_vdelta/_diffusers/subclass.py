"""Standing in for a stock scheduler, wherever diffusers meets one.

Pipelines ask `isinstance` of their scheduler, write to it, copy it, and drop `eta` and `generator`
unless its `step` names them. So a wrapped scheduler is no proxy. It is an instance of a subclass of
the stock class, which is made at run time and has the stock signatures.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from types import DynamicClassAttribute, FunctionType
from typing import Generic, Protocol, TypeVar, overload

import diffusers
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import FrozenDict
from torch import Tensor

from .._warnings import warn
from .schedulers import runs_towards_noise

PREFIX = "VDelta"
SAVED = "_vdelta"  # the key in a file: diffusers passes over keys that start with an underscore
LIVE = "_vdelta_options"  # in memory it is an attribute, so the config equals the stock one

Options = TypeVar("Options")


def step_name(stock: type[SchedulerMixin]) -> str:
    """The score schedulers have a predictor and a corrector. The predictor moves on in time."""
    return "step_pred" if hasattr(stock, "step_pred") else "step"


@functools.cache
def subclass(ours: type, stock: type[SchedulerMixin]) -> type:
    """The class that derives from both, and has our `step` and `set_timesteps`."""

    def signed(name: str, stock_name: str) -> Callable[..., object]:
        """A copy of our method, under the stock one's name and signature."""
        method = getattr(ours, name)
        twin = FunctionType(method.__code__, method.__globals__)
        return functools.update_wrapper(twin, getattr(stock, stock_name))

    members = {
        step_name(stock): signed("step", step_name(stock)),
        "set_timesteps": signed("set_timesteps", "set_timesteps"),
        "_stock": stock,
        "__module__": "diffusers_vdelta",  # `from_pretrained` looks it up by module and name
    }
    if hasattr(stock, "step"):
        members.setdefault("step", stock.step)
    else:  # loops tell a score scheduler by its lack of `step`, so ours is hidden
        members["step"] = DynamicClassAttribute()
        members["__dir__"] = lambda self: set(object.__dir__(self)) - {"step"}
    return type(PREFIX + stock.__name__, (ours, stock), members)


def copy_as(cls: type, scheduler: SchedulerMixin) -> SchedulerMixin:
    """Copy the instance: rebuilding it from its config would lose which values were defaults."""
    state = {k: v for k, v in vars(scheduler).items() if k != "log" and not k.startswith("_vdelta")}
    config = {k: v for k, v in state.pop("_internal_dict").items() if k != SAVED}
    twin: SchedulerMixin = object.__new__(cls)
    vars(twin).update(copy.deepcopy(state), _internal_dict=FrozenDict(config))
    return twin


def stock_class(name: str) -> type:
    """The stock or imported scheduler class whose subclass a saved pipeline names."""
    wanted = name.removeprefix(PREFIX)
    stock: SchedulerMixin = getattr(diffusers, wanted, None) or next(
        (cls for cls in _descendants(SchedulerMixin) if cls.__name__ == wanted), None
    )
    if SchedulerMixin not in getattr(stock, "__mro__", ()):
        raise AttributeError(f"No scheduler is named {wanted}. Import the module that defines it.")
    return stock


def _descendants(cls: SchedulerMixin) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def extend_from_config(wrap: Callable[[SchedulerMixin, Options], SchedulerMixin]) -> None:
    """Keep the constraint through `Other.from_config(wrapped.config)`.

    That is how users change sampler, and what the constructors of DDIMPipeline, PNDMPipeline and
    others do unasked. diffusers calls no method of the old scheduler there, so its `from_config` is
    extended. Every config but a wrapped scheduler's goes through unchanged.
    """
    stock = vars(ConfigMixin)["from_config"].__func__

    def inherit(scheduler: SchedulerMixin, options: Options) -> SchedulerMixin:
        if runs_towards_noise(type(scheduler)):  # an inversion, ahead of the constrained run
            return scheduler
        try:
            return wrap(scheduler, options)
        except (TypeError, ValueError) as error:
            warn(
                f"from_config drops the constraint. {error} If no constraint is wanted, pass it "
                "scheduler.unwrap().config."
            )
            return scheduler

    @functools.wraps(stock)
    def from_config(cls: type, config: object = None, *args: object, **kwargs: object) -> object:
        if not (issubclass(cls, SchedulerMixin) and isinstance(config, dict)):
            return stock(cls, config, *args, **kwargs)
        options = getattr(config, LIVE, None)
        if SAVED in config:
            config = {key: value for key, value in config.items() if key != SAVED}
            warn(
                f"This scheduler was saved with a constraint, which {cls.__name__} does not load. "
                f"Load the whole pipeline, or use diffusers_vdelta.VDelta{cls.__name__}, whose "
                "unwrap() gives the stock scheduler."
            )
        result = stock(cls, config, *args, **kwargs)
        if options is None:
            return result
        if isinstance(result, tuple):
            return inherit(result[0], options), *result[1:]
        return inherit(result, options)

    setattr(ConfigMixin, "from_config", classmethod(from_config))  # noqa: B010


# The rest is for type checkers alone, since Python's types cannot say "both of these classes".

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
    """The members that a wrapped scheduler has from the stock one."""

    step: _Step
    set_timesteps: _SetTimesteps
    scale_model_input: Callable[..., Tensor]
    add_noise: Callable[..., Tensor]
    timesteps: Tensor
    unwrap: Callable[[], Stock]
