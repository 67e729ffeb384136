"""`VDeltaScheduler`: a subclass of whichever scheduler it wraps."""

import copy
import functools
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import diffusers
import torch
from diffusers import SchedulerMixin
from diffusers.configuration_utils import FrozenDict
from diffusers.utils import BaseOutput
from torch import Tensor

from ._callback import VDeltaCallback
from ._diffusers.invocation import Draws
from ._diffusers.loading import allow_loading_by_name
from ._diffusers.replay import end_replay, is_replaying
from ._diffusers.schedulers import Arguments, check_supported, family_of, holds_mass
from ._diffusers.step import Reader, Step, by_name, put_back
from ._diffusers.vae import Codec
from ._files.writing import PathLike, write_text
from ._log import VDeltaLog
from ._steering.band_run import BandRun
from ._steering.class_run import refuse_deterministic
from ._steering.configs import LIVE, SAVED, extend_from_config
from ._steering.options import Options
from ._steering.run import Run
from ._steering.start import start_run
from ._steering.start_noise import reach_start
from ._targets.binding import first
from ._targets.storage import brief, comparable
from ._targets.target import Targets

_PREFIX = "VDelta"

Given = TypeVar("Given")  # diffusers' own names stand for several classes, so it has no bound
Mode = Literal["signal", "sample", "observe"]


class VDeltaScheduler:
    """A scheduler that holds its samples to a target. Make one with `wrap`."""

    log: VDeltaLog
    """The last run, step by step."""

    _stock: type[SchedulerMixin]
    _vdelta_options: Options
    _vdelta_run: Run | None
    _vdelta_finished: Run | None = None  # in case its last step is taken again

    @staticmethod
    def wrap(
        scheduler: Given,
        target: Targets,
        mode: Mode = "signal",
        vae: torch.nn.Module | None = None,
        callback: Callable[..., object] | None = None,
        *,
        steps: tuple[int | None, int | None] | None = None,
        vae_calls: int | None = None,
        latent_size: tuple[int, int] | None = None,
        renoise: float | None = None,
        guide: bool = False,
    ) -> "WrappedScheduler[Given]":
        """A new scheduler, of a subclass of `scheduler`'s class; `scheduler` is untouched.

        Args:
            target: a target of any kind, or a list with one for each image, where None leaves
                that image alone. Wrapping a wrapped scheduler replaces its target and options.
            mode: "signal" projects the clean part of the state; "sample" the state itself, as
                in the paper; "observe" only logs.
            vae: for a latent model under a pixel target. An `AutoencoderTiny` will do.
            callback: called as `callback(step, timestep, sample)` after each step.
            steps: (start, stop) limits the projection to those steps, counted as in the log.
                The guarantee comes from the last step.
            vae_calls: the most VAE calls a run. By default 2 to 4 (at a ninth of the cost, on
                large pictures), and any number of an `AutoencoderTiny`.
            latent_size: (height, width) of packed latents, outside a stock pipeline.
            renoise: None moves the noise once, towards a picture that fits. 0 leaves the noise
                alone. A number exchanges that much of it at every step, from the pipeline's
                generator, where 1 is as much as DDPM does.
            guide: steer with the gradient through the denoiser, for 7 more calls' worth in a run
                of few steps, and up to twice the time in a longer one.
        """
        codec = None if vae is None else Codec(vae)
        options = Options(
            target,
            mode,
            codec,
            callback,
            steps=steps or (None, None),
            vae_calls=vae_calls,
            latent_size=latent_size,
            renoise=renoise,
            guide=guide,
        )
        return _wrap(scheduler, options)

    def unwrap(self) -> SchedulerMixin:
        """A stock scheduler in the same state."""
        return _copy_as(self._stock, self)

    @property
    def config(self) -> FrozenDict:
        config = vars(self)["_internal_dict"]
        vars(config)[LIVE] = self._vdelta_options
        return config

    def _attach(self, options: Options) -> None:
        self._vdelta_options, self._vdelta_run, self.log = options, None, VDeltaLog()

    def _run_for(self, arguments: Arguments) -> Run:
        run, finished, sample = self._vdelta_run, self._vdelta_finished, arguments["sample"]
        if run is None and finished is not None and finished.steps > 1:
            timesteps = (
                torch.as_tensor(t).max() for t in (finished.timestep, arguments["timestep"])
            )
            run = finished if len({*map(float, timesteps)}) == 1 else None
        if run is None or run.batch != len(sample):
            run = start_run(self, self._vdelta_options, arguments)
        self._vdelta_run, self._vdelta_finished, self.log = run, None, run.log
        return run

    def _stock_step(self, call: inspect.BoundArguments, arguments: Arguments) -> BaseOutput:
        args, kwargs = put_back(call, arguments)
        return getattr(self._stock, _step_name(self._stock))(self, *args[1:], **kwargs)

    def _rehearse(self, call: inspect.BoundArguments, arguments: Arguments) -> Step:
        """Read the step that `arguments` would give, and leave scheduler and generators alone."""
        twin, before = _wrap(self, self._vdelta_options), Draws(arguments.values())
        with torch.no_grad():
            twin._stock_step(call, arguments)
        before.restore(Draws(arguments.values()))
        return Reader().read(twin, arguments)

    def _step(self, call: inspect.BoundArguments) -> object:
        call.apply_defaults()
        arguments = by_name(call)
        end_replay(arguments)
        start, run = reach_start(arguments), self._run_for(arguments)
        try:
            run.before_step(self, arguments)
            if start and isinstance(own := run.current, BandRun):
                start.settle(own, self, arguments, functools.partial(self._rehearse, call))
            result = self._stock_step(call, arguments)
            outputs = self._steer(
                run, arguments, [*(result if isinstance(result, tuple) else result.to_tuple())]
            )
        except BaseException:
            run.close()
            raise
        if isinstance(result, tuple):
            return tuple(outputs)
        return type(result)(**dict(zip(result.keys(), outputs, strict=True)))

    def _steer(self, run: Run, arguments: Arguments, outputs: list[Tensor]) -> list[Tensor]:
        """The stock step's `outputs`, after the run has changed them and the callback seen them."""
        rule, callback = family_of(self._stock).outputs, self._vdelta_options.callback
        taken = rule.take(self, arguments, outputs)
        changed = list(taken)
        run.after_step(self, arguments, changed)
        if any(new is not old for new, old in zip(changed, taken, strict=True)):
            outputs = rule.give(arguments, outputs, taken, [*map(_with_gradient, changed, taken)])
        if run.finished:
            self._vdelta_run, self._vdelta_finished = None, run
            run.log._end_pass()
        if isinstance(callback, VDeltaCallback):
            callback._record(self, run.steps - 1, arguments["timestep"], outputs[0])
        elif callback:
            callback(run.steps - 1, arguments["timestep"], outputs[0])
        return outputs

    def to_json_string(self) -> str:
        saved = json.loads(self._stock.to_json_string(_copy_as(self._stock, self)))
        saved["_class_name"] = type(self).__name__
        saved[SAVED] = self._vdelta_options.to_config()
        return json.dumps(saved, indent=2, sort_keys=True) + "\n"

    def to_json_file(self, json_file_path: PathLike) -> None:
        write_text(json_file_path, self.to_json_string())

    @classmethod
    def from_config(
        cls, config: FrozenDict = None, return_unused_kwargs: bool = False, **kwargs: object
    ) -> SchedulerMixin:
        options = getattr(config, LIVE, None)
        if not hasattr(cls, "_stock") or not (options or SAVED in (config or {})):
            raise ValueError(
                "This config holds no target. Build the stock scheduler from it, and pass that "
                "to VDeltaScheduler.wrap."
            )
        options = options or Options.from_config(config[SAVED])
        config = {key: value for key, value in config.items() if key != SAVED}
        stock, unused = cls._stock.from_config(config, return_unused_kwargs=True, **kwargs)
        return (_wrap(stock, options), unused) if return_unused_kwargs else _wrap(stock, options)

    @classmethod
    def _get_compatibles(cls) -> list[type]:
        return cls._stock._get_compatibles()

    def __repr__(self) -> str:
        """With the options, and the entries of the config, that are not the defaults."""
        options = self._vdelta_options
        given = vars(options) | {"vae": options.codec and type(options.codec.vae).__name__}
        given["steps"] = tuple(options.steps) if any(options.steps) else None
        given["callback"] = options.callback and options.callback.__class__.__name__
        shown = (
            {"mode": options.mode} | _changed(given, self.wrap) | _changed(self.config, self._stock)
        )
        fields = "".join(f", {name}={brief(value)}" for name, value in shown.items())
        return f"{type(self).__name__}({options.target!r}{fields})"

    def __reduce__(self) -> tuple[object, ...]:
        return _blank, (self._stock,), {**vars(self), "_vdelta_finished": None}


if TYPE_CHECKING:
    from ._steering.stock_types import Stock, StockMembers

    class WrappedScheduler(StockMembers[Stock], VDeltaScheduler, Any):
        """What `wrap` returns. `Any` stands for the stock class, so it goes wherever that does."""


def _changed(values: Mapping[str, object], function: Callable[..., object]) -> dict[str, object]:
    """Those of `values` that differ from the defaults of the function's arguments."""
    return {
        name: values[name]
        for name, argument in inspect.signature(function).parameters.items()
        if argument.default is not argument.empty
        and comparable(values.get(name, argument.default)) != comparable(argument.default)
    }


def _with_gradient(new: Tensor, stock: Tensor) -> Tensor:
    """Let a gradient pass through an output that we changed as it would through the stock one."""
    if new is stock or new.requires_grad or not stock.requires_grad:
        return new
    return new + (stock - stock.detach())


def _step_name(stock: type[SchedulerMixin]) -> str:
    """The score schedulers have a predictor and a corrector. The predictor moves on in time."""
    return "step_pred" if hasattr(stock, "step_pred") else "step"


@functools.cache
def _subclass(stock: type[SchedulerMixin]) -> type:
    """Pipelines inspect `step` and `set_timesteps`, so ours carry the stock signatures."""
    name = _step_name(stock)
    signature = inspect.signature(getattr(stock, name))

    @functools.wraps(getattr(stock, name))
    def step(self: VDeltaScheduler, *args: object, **kwargs: object) -> object:
        return self._step(signature.bind(self, *args, **kwargs))

    @functools.wraps(stock.set_timesteps)
    def set_timesteps(self: VDeltaScheduler, *args: object, **kwargs: object) -> object:
        if self._vdelta_run and not is_replaying():
            self._vdelta_run.close()
        self._vdelta_run = self._vdelta_finished = None
        return stock.set_timesteps(self, *args, **kwargs)

    members = {name: step, "set_timesteps": set_timesteps, "_stock": stock}
    members["__module__"] = "diffusers_vdelta"  # where `from_pretrained` will look for it
    return type(_PREFIX + stock.__name__, (VDeltaScheduler, stock), members)


def _blank(stock: SchedulerMixin) -> object:
    return object.__new__(_subclass(stock))


def _copy_as(cls: type, scheduler: SchedulerMixin) -> SchedulerMixin:
    """Copy the instance: rebuilding it from its config would lose which values were defaults."""
    state = {k: v for k, v in vars(scheduler).items() if k != "log" and not k.startswith("_vdelta")}
    config = {k: v for k, v in state.pop("_internal_dict").items() if k != SAVED}
    twin: SchedulerMixin = object.__new__(cls)
    vars(twin).update(copy.deepcopy(state), _internal_dict=FrozenDict(config))
    return twin


def _wrap(scheduler: SchedulerMixin, options: Options) -> SchedulerMixin:
    if not isinstance(scheduler, SchedulerMixin):
        raise TypeError(
            f"wrap takes a diffusers scheduler, such as pipe.scheduler; got {scheduler!r:.60}."
        )
    stock: SchedulerMixin = (
        scheduler._stock if isinstance(scheduler, VDeltaScheduler) else type(scheduler)
    )
    resamples = first(options.target).reads == "batch" and options.mode != "observe"
    if check_supported(stock, vars(scheduler).get("_internal_dict")).deterministic and resamples:
        raise refuse_deterministic(stock.__name__)
    if options.renoise and holds_mass(scheduler):
        raise ValueError(
            f"The state of {stock.__name__} has no noise to exchange. Leave out renoise."
        )
    wrapped = _copy_as(_subclass(stock), scheduler)
    wrapped._attach(options)
    return wrapped


def _descendants(cls: SchedulerMixin) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def saved_class(name: str) -> type:
    """The wrapper class that a saved pipeline names, for a stock or an imported scheduler."""
    wanted = name.removeprefix(_PREFIX)
    stock: SchedulerMixin = getattr(diffusers, wanted, None) or next(
        (cls for cls in _descendants(SchedulerMixin) if cls.__name__ == wanted), None
    )
    if SchedulerMixin not in getattr(stock, "__mro__", ()):
        raise AttributeError(f"No scheduler is named {wanted}. Import the module that defines it.")
    return _subclass(stock)


extend_from_config(_wrap)
allow_loading_by_name()
