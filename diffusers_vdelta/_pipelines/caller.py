"""The pipeline that is calling a scheduler, and what is known of the call.

diffusers tells a scheduler nothing of the image's size, the VAE or the prompts. `constrain` knows
the pipeline and watches its call. A scheduler from `wrap` alone has only the call stack to read.
In a loop of the user's own there is no pipeline, and `wrap`'s options say what is needed.
"""

import inspect
import re
from dataclasses import dataclass, field
from types import FrameType
from weakref import WeakKeyDictionary

from .._protocols import Pipeline, Variables
from .conventions import Conventions, conventions_of
from .parts import is_modular, is_pipeline


@dataclass
class CallInfo:
    pipe: Pipeline | None = None
    # The arguments of its `__call__`, a modular pipeline's state, or else its locals.
    variables: Variables = field(default_factory=dict)
    prepared: Variables = field(default_factory=dict)  # the arguments of `prepare_latents`
    denoised: Variables = field(default_factory=dict)  # and those of the denoiser
    # The first pictures that its processors got, as "preprocessed" and "mask_image".
    preprocessed: dict[str, object] = field(default_factory=dict)
    crop: tuple[int, int, int, int] | None = None  # the box of `padding_mask_crop`
    fingerprints: dict[int, int] = field(default_factory=dict)  # of VAEs' weights, by their `id`
    is_watched: bool = False  # False if all of this was read from the call stack

    def __deepcopy__(self, memo: object) -> "CallInfo":
        return self  # pipelines copy their scheduler, and must not be copied with it

    def is_a(self, *words: str) -> bool:
        """Whether the name of the pipeline's class, or of a parent, has one of `words` in it."""
        return any(word in cls.__name__ for cls in type(self.pipe).__mro__ for word in words)

    @property
    def conventions(self) -> Conventions:
        return conventions_of(self.pipe)


# For a pipeline that was seen to decode in several calls, the most images or clips in one.
_CHUNKS: WeakKeyDictionary[Pipeline, int] = WeakKeyDictionary()


def decode_chunk(caller: CallInfo) -> int | None:
    """How many images the pipeline decodes at once, by an argument such as `decode_chunk_size`."""
    for name, value in caller.variables.items():
        if re.search("(decod|vae).*(chunk|batch)", name) and type(value) is int and value > 0:
            return value
    return None if caller.pipe is None else _CHUNKS.get(caller.pipe)


def learn_chunk(caller: CallInfo, batches: list[int]) -> None:
    """`batches` are the sizes of the decodes at the end of a call."""
    if len(batches) > 1 and caller.pipe is not None and not decode_chunk(caller):
        _CHUNKS[caller.pipe] = max(batches)


def pipeline_of(frame: FrameType) -> Pipeline | None:
    """The pipeline whose method runs in `frame`, or None."""
    if frame.f_code.co_varnames[:1] != ("self",):
        return None
    owner = frame.f_locals.get("self")
    return owner if is_pipeline(owner) else None


def find_caller() -> CallInfo:
    """The innermost pipeline on the call stack."""
    pipe, frame = None, inspect.currentframe()
    variables: Variables = {}
    while frame := frame and frame.f_back:
        found = pipeline_of(frame)
        if found is not None and (pipe is None or found is pipe):
            pipe, variables = found, {**frame.f_locals, **variables}
    if is_modular(pipe):
        variables = dict(getattr(variables.get("state"), "values", {}))
    denoised = {
        "timestep": variables.get("timestep"),
        "hidden_states": variables.get("latent_model_input"),
    }
    return CallInfo(pipe, variables, denoised=denoised)
