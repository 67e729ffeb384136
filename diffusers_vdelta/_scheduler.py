"""`VDeltaScheduler`: any scheduler, with Π_δ after each of its steps."""

import inspect
import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar, cast

import torch
from diffusers import SchedulerMixin
from diffusers.configuration_utils import FrozenDict
from torch import Tensor

from ._callback import VDeltaCallback
from ._diffusers.loading import allow_loading_by_name
from ._diffusers.replay import end_replay, is_replaying
from ._diffusers.schedulers import check_supported, holds_mass
from ._diffusers.step import StepCall
from ._diffusers.subclass import (
    LIVE,
    SAVED,
    Stock,
    StockMembers,
    copy_as,
    extend_from_config,
    stock_class,
    subclass,
)
from ._diffusers.vae import Codec
from ._files.writing import PathLike, write_text
from ._log import VDeltaLog
from ._steering.classes import refuse_deterministic
from ._steering.options import Options
from ._steering.run import Run, only_asks, start_run
from ._steering.start import reach_start
from ._targets.binding import first
from ._targets.storage import brief, comparable
from ._targets.target import Targets

Given = TypeVar("Given")  # diffusers' own names stand for several classes, so it has no bound
Mode = Literal["signal", "sample", "observe"]


class VDeltaScheduler:
    """A scheduler that holds its samples to a target. Make one with `wrap`."""

    log: VDeltaLog
    """The last run, step by step."""

    _stock: type[SchedulerMixin]
    _vdelta_options: Options
    _vdelta_latest: Run | None  # kept once it has finished, in case its last step is taken again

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

    def step(self, *args: object, **kwargs: object) -> object:
        """The stock step, Π_δ, and the log. It takes and returns what the stock `step` does."""
        call = StepCall(self, args, kwargs)
        run = self._run_of(call)
        if run is None:  # the pipeline only asks for the clean estimate
            call.take_stock_step()
            return call.result()

        with run.closed_on_error():
            call.take_stock_step()  # x_t -> x_next
            step = run.read(call)  # x_t = α·x̂_0 + σ·ε
            move = run.project(call, step)  # x_next += α_next·(Π_δ(x̂_0) - x̂_0)
            run.record(call, step, move)  # V, V_δ and E_block, before and after

            result = call.result()
            self._call_back(run.steps - 1, call, result[0])
        return result

    def set_timesteps(self, *args: object, **kwargs: object) -> object:
        """As the stock method, which starts a new run."""
        if self._vdelta_run and not is_replaying():
            self._vdelta_run.close()
        self._vdelta_latest = None
        return self._stock.set_timesteps(self, *args, **kwargs)

    def unwrap(self) -> SchedulerMixin:
        """A stock scheduler in the same state."""
        return copy_as(self._stock, self)

    @property
    def _vdelta_run(self) -> Run | None:
        """The run that is under way."""
        run = self._vdelta_latest
        return None if run is None or run.finished else run

    def _run_of(self, call: StepCall) -> Run | None:
        """The run that `call` is a step of, made ready for it. None if the call is not a step.

        Under `constrain`, the first step is also where a moved starting sample takes the place of
        the pipeline's own, and where a replay of the call ends. See _steering/start.py.
        """
        if only_asks(call, self._vdelta_run):
            reach_start(call.arguments, only_asks=True)
            return None
        end_replay(call.inputs)
        start = reach_start(call.arguments)
        run = self._vdelta_latest
        if run is None or not run.goes_on_with(call):
            options = self._vdelta_options
            context = cast("_Context | None", options.context)
            run = context.start_run(call, options) if context else start_run(call, options)
        self._vdelta_latest, self.log = run, run.log
        with run.closed_on_error():
            if run.guide:
                run.guide.pause(call.arguments)
            if start and run.steering:
                start.settle(run.steering, call)
        return run

    def _call_back(self, index: int, call: StepCall, sample: Tensor) -> None:
        callback = self._vdelta_options.callback
        if isinstance(callback, VDeltaCallback):
            callback._record(self, index, call.timestep, sample)
        elif callback:
            callback(index, call.timestep, sample)

    # Saving and loading

    @property
    def config(self) -> FrozenDict:
        config = vars(self)["_internal_dict"]
        vars(config)[LIVE] = self._vdelta_options
        return config

    def to_json_string(self) -> str:
        saved = json.loads(self._stock.to_json_string(self.unwrap()))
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
        return _blank, (self._stock,), {**vars(self), "_vdelta_latest": self._vdelta_run}


class _Context(Protocol):
    """Under `constrain`, its context knows which call of the pipeline a run belongs to."""

    def start_run(self, call: StepCall, options: Options) -> Run: ...


if TYPE_CHECKING:

    class WrappedScheduler(StockMembers[Stock], VDeltaScheduler, Any):
        """What `wrap` returns. `Any` stands for the stock class, so it goes wherever that does."""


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
    wrapped = copy_as(subclass(VDeltaScheduler, stock), scheduler)
    wrapped._vdelta_options, wrapped._vdelta_latest, wrapped.log = options, None, VDeltaLog()
    return wrapped


def saved_class(name: str) -> type:
    """The class that a saved pipeline names, such as VDeltaDDIMScheduler."""
    return subclass(VDeltaScheduler, stock_class(name))


def _blank(stock: type) -> object:
    """What a copy or a pickle fills in."""
    return object.__new__(subclass(VDeltaScheduler, stock))


def _changed(values: Mapping[str, object], function: Callable[..., object]) -> dict[str, object]:
    """Those of `values` that differ from the defaults of the function's arguments."""
    return {
        name: values[name]
        for name, argument in inspect.signature(function).parameters.items()
        if argument.default is not argument.empty
        and comparable(values.get(name, argument.default)) != comparable(argument.default)
    }


extend_from_config(_wrap)
allow_loading_by_name()
