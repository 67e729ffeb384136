"""Keeping the constraint through `Other.from_config(wrapped.config)`.

That is how users change sampler, and what the constructors of DDIMPipeline, PNDMPipeline and
others do unasked. diffusers calls no method of the old scheduler there, so its `from_config` is
extended. Every config but a wrapped scheduler's goes through unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any

from diffusers import ConfigMixin, SchedulerMixin

from .._diffusers.schedulers import runs_towards_noise
from .._warnings import warn
from .options import Options

SAVED = "_vdelta"  # the key in a file: diffusers passes over keys that start with an underscore
LIVE = "_vdelta_options"  # in memory it is an attribute, so the config equals the stock one

Wrap = Callable[[Any, Options], Any]


def _inherit(scheduler: Any, options: Options, wrap: Wrap) -> Any:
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


def extend_from_config(wrap: Wrap) -> None:
    stock = vars(ConfigMixin)["from_config"].__func__

    @functools.wraps(stock)
    def from_config(cls: type, config: Any = None, *args: Any, **kwargs: Any) -> Any:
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
            return _inherit(result[0], options, wrap), *result[1:]
        return _inherit(result, options, wrap)

    setattr(ConfigMixin, "from_config", classmethod(from_config))  # noqa: B010
