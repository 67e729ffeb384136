"""`VDeltaScheduler`: a subclass of whichever scheduler it wraps."""

import copy
import functools
import inspect
import json
from collections.abc import Callable, Iterator
from typing import Any, Literal

import diffusers
from diffusers import SchedulerMixin
from diffusers.configuration_utils import FrozenDict

from .._io.files import write_text
from .._logging.callback import VDeltaCallback
from .._logging.log import VDeltaLog
from .._pipelines.codec import Codec
from .._schedulers.families import check_supported, family_of, holds_mass
from .._schedulers.loading import allow_loading_by_name
from .._schedulers.step import by_name, put_back
from .._targets.classes.target import ClassTarget
from .._targets.target import Targets
from .class_run import refuse_deterministic
from .configs import LIVE, SAVED, extend_from_config
from .options import Options
from .run import Run
from .start import start_run

_PREFIX = "VDelta"


class VDeltaScheduler:
    """A scheduler that holds its samples to a target. Make one with `wrap`."""

    log: VDeltaLog
    """The last run, step by step."""

    _stock: Any
    _vdelta_options: Options
    _vdelta_run: Run | None

    @staticmethod
    def wrap(
        scheduler: Any,
        target: Targets | ClassTarget,
        mode: Literal["signal", "sample", "observe"] = "signal",
        vae: Any = None,
        callback: Callable[..., Any] | None = None,
        *,
        steps: tuple[int | None, int | None] | None = None,
        vae_calls: int | None = None,
        latent_size: tuple[int, int] | None = None,
        renoise: float | None = None,
        guide: bool = False,
    ) -> Any:
        """A new scheduler, of a subclass of `scheduler`'s class; `scheduler` is untouched.

        Args:
            target: a target of any kind, or a list with one for each image.
                Wrapping a wrapped scheduler replaces its target and options.
            mode: "signal" projects the clean part of the state; "sample" the state itself, as
                in the paper; "observe" only logs.
            vae: for a latent model under a pixel target. An `AutoencoderTiny` will do.
            callback: called as `callback(step, timestep, sample)` after each step.
            steps: (start, stop) limits the projection to those steps, counted as in the log.
                The guarantee comes from the last step.
            vae_calls: the most VAE calls a run. By default 2, for a video 1, and any number of an
                `AutoencoderTiny`.
            latent_size: (height, width) of packed latents, outside a stock pipeline.
            renoise: None changes the noise of the early steps, as far as the target moves the
                picture. 0 leaves the noise alone. A number exchanges that much at every step, from
                the pipeline's generator, where 1 is as much as DDPM does.
            guide: steer with the gradient through the denoiser, for up to twice the time.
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

    def unwrap(self) -> Any:
        """A stock scheduler in the same state."""
        return _copy_as(self._stock, self)

    @property
    def config(self) -> Any:
        config = vars(self)["_internal_dict"]
        vars(config)[LIVE] = self._vdelta_options
        return config

    def _attach(self, options: Options) -> None:
        self._vdelta_options, self._vdelta_run, self.log = options, None, VDeltaLog()

    def _step(self, call: inspect.BoundArguments) -> Any:
        call.apply_defaults()
        arguments, options, run = by_name(call), self._vdelta_options, self._vdelta_run
        if run is None or run.batch != len(arguments["sample"]):
            run = start_run(self, options, arguments)
            self._vdelta_run, self.log = run, run.log
        run.before_step(self, arguments)
        args, kwargs = put_back(call, arguments)
        result = getattr(self._stock, _step_name(self._stock))(*args, **kwargs)
        outputs = list(result if isinstance(result, tuple) else result.to_tuple())
        rule = family_of(self._stock).outputs
        taken = rule.take(self, arguments, outputs)
        changed = list(taken)
        run.after_step(self, arguments, changed)
        if any(new is not old for new, old in zip(changed, taken, strict=True)):
            if taken[0].requires_grad and changed[0] is not taken[0] and not options.guide:
                changed[0] = changed[0] + (taken[0] - taken[0].detach())
            outputs = rule.give(arguments, outputs, taken, changed)
        if run.finished:
            self._vdelta_run = None
            run.log._end_pass()
        if isinstance(options.callback, VDeltaCallback):
            options.callback._record(self, run.steps - 1, arguments["timestep"], outputs[0])
        elif options.callback:
            options.callback(run.steps - 1, arguments["timestep"], outputs[0])
        if isinstance(result, tuple):
            return tuple(outputs)
        return type(result)(**dict(zip(result.keys(), outputs, strict=True)))

    def to_json_string(self) -> str:
        saved = json.loads(self._stock.to_json_string(_copy_as(self._stock, self)))
        saved["_class_name"] = type(self).__name__
        saved[SAVED] = self._vdelta_options.to_config()
        return json.dumps(saved, indent=2, sort_keys=True) + "\n"

    def to_json_file(self, json_file_path: Any) -> None:
        write_text(json_file_path, self.to_json_string())

    @classmethod
    def from_config(
        cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any
    ) -> Any:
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
        options = self._vdelta_options
        return f"{type(self).__name__}({options.target!r}, mode={options.mode!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self._stock,), vars(self)


def _step_name(stock: Any) -> str:
    """The score schedulers have a predictor and a corrector. The predictor moves on in time."""
    return "step_pred" if hasattr(stock, "step_pred") else "step"


@functools.cache
def _subclass(stock: Any) -> Any:
    """Pipelines inspect `step` and `set_timesteps`, so ours carry the stock signatures."""
    name = _step_name(stock)
    signature = inspect.signature(getattr(stock, name))

    @functools.wraps(getattr(stock, name))
    def step(self: Any, *args: Any, **kwargs: Any) -> Any:
        return self._step(signature.bind(self, *args, **kwargs))

    @functools.wraps(stock.set_timesteps)
    def set_timesteps(self: Any, *args: Any, **kwargs: Any) -> Any:
        self._vdelta_run = None
        return stock.set_timesteps(self, *args, **kwargs)

    members = {name: step, "set_timesteps": set_timesteps, "_stock": stock}
    members["__module__"] = "diffusers_vdelta"  # where `from_pretrained` will look for it
    return type(_PREFIX + stock.__name__, (VDeltaScheduler, stock), members)


def _blank(stock: type) -> Any:
    return object.__new__(_subclass(stock))


def _copy_as(cls: type, scheduler: Any) -> Any:
    """Copy the instance: rebuilding it from its config would lose which values were defaults."""
    state = {k: v for k, v in vars(scheduler).items() if k != "log" and not k.startswith("_vdelta")}
    config = {k: v for k, v in state.pop("_internal_dict").items() if k != SAVED}
    twin: Any = object.__new__(cls)
    vars(twin).update(copy.deepcopy(state), _internal_dict=FrozenDict(config))
    return twin


def _wrap(scheduler: Any, options: Options) -> Any:
    if not isinstance(scheduler, SchedulerMixin):
        raise TypeError(
            f"wrap takes a diffusers scheduler, such as pipe.scheduler; got {scheduler!r:.60}."
        )
    stock: Any = scheduler._stock if isinstance(scheduler, VDeltaScheduler) else type(scheduler)
    resamples = isinstance(options.target, ClassTarget) and options.mode != "observe"
    if check_supported(stock, vars(scheduler).get("_internal_dict")).deterministic and resamples:
        raise refuse_deterministic(stock.__name__)
    if options.renoise and holds_mass(scheduler):
        raise ValueError(
            f"The state of {stock.__name__} has no noise to exchange. Leave out renoise."
        )
    wrapped = _copy_as(_subclass(stock), scheduler)
    wrapped._attach(options)
    return wrapped


def _descendants(cls: Any) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def saved_class(name: str) -> type:
    """The wrapper class that a saved pipeline names, for a stock or an imported scheduler."""
    wanted = name.removeprefix(_PREFIX)
    stock = getattr(diffusers, wanted, None) or next(
        (cls for cls in _descendants(SchedulerMixin) if cls.__name__ == wanted), None
    )
    if not (isinstance(stock, type) and issubclass(stock, SchedulerMixin)):
        raise AttributeError(f"No scheduler is named {wanted}. Import the module that defines it.")
    return _subclass(stock)


extend_from_config(_wrap)
allow_loading_by_name()
