"""What is known of a pipeline: the call that is under way, its parts, and its family's habits.

diffusers tells a scheduler nothing of the image's size, the VAE or the prompts. `constrain` knows
the pipeline and watches its call. A scheduler from `wrap` alone has only the call stack to read.
In a loop of the user's own there is no pipeline, and `wrap`'s options say what is needed.
"""

import functools
import inspect
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

from diffusers import DiffusionPipeline, ModelMixin, SchedulerMixin
from torch import Tensor
from torch.nn import Module

Config = Mapping[str, Any]  # of a component: JSON, of a type that depends on the key
Variables = Mapping[str, Any]  # the arguments or the local variables of a call, by name
Grid = tuple[int, int]  # height, width
Box = tuple[int, int, int, int]  # left, top, right, bottom
ToLatents = Callable[[Any, Tensor, Variables], Tensor]  # first, a pipeline of the user's own class
_Model = TypeVar("_Model")

_VAES = ("vae", "vqvae", "movq", "vqgan")
_NOT_PICTURES = re.compile("audio|sound|text|prior|inverse|noising|low_res")  # names of parts


class Pipeline(Protocol):
    """A `DiffusionPipeline` or a `ModularPipeline`, which have no base class in common."""

    config: Config
    __call__: Callable[..., object]


@dataclass
class CallInfo:
    pipe: Pipeline | None = None
    # The arguments of its `__call__`, a modular pipeline's state, or else its locals.
    variables: Variables = field(default_factory=dict)
    prepared: Variables = field(default_factory=dict)  # the arguments of `prepare_latents`
    denoised: Variables = field(default_factory=dict)  # and those of the denoiser
    # The first pictures that its processors got, as "preprocessed" and "mask_image".
    preprocessed: dict[str, object] = field(default_factory=dict)
    crop: Box | None = None  # the box of `padding_mask_crop`
    fingerprints: dict[int, int] = field(default_factory=dict)  # of VAEs' weights, by their `id`
    is_watched: bool = False  # False if all of this was read from the call stack

    def __deepcopy__(self, memo: object) -> "CallInfo":
        return self  # pipelines copy their scheduler, and must not be copied with it

    def is_a(self, *words: str) -> bool:
        """Whether the name of the pipeline's class, or of a parent, has one of `words` in it."""
        return any(word in cls.__name__ for cls in type(self.pipe).__mro__ for word in words)

    @property
    def conventions(self) -> "Conventions":
        return conventions_of(self.pipe)


def find_caller() -> CallInfo:
    """The innermost pipeline on the call stack."""
    pipe = None
    variables: Variables = {}
    for frame in call_stack():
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


def call_stack() -> Iterator[FrameType]:
    """The frames of this thread, the innermost first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def pipeline_of(frame: FrameType) -> Pipeline | None:
    """The pipeline whose method runs in `frame`, or None."""
    if frame.f_code.co_varnames[:1] != ("self",):
        return None
    owner = frame.f_locals.get("self")
    return owner if is_pipeline(owner) else None


def named_arguments(
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Variables,
    defaults: bool = True,
) -> Variables:
    """The arguments of a call by name. If they do not fit, the call itself will say so."""
    try:
        call = inspect.signature(function).bind_partial(*args, **kwargs)
    except (TypeError, ValueError):
        return dict(kwargs)
    if defaults:
        call.apply_defaults()
    return {**call.arguments, **kwargs}


# A pipeline's VAE, scheduler and inner pipelines, whatever they are called


def is_modular(pipe: object) -> bool:
    module = sys.modules.get("diffusers.modular_pipelines.modular_pipeline")
    return module is not None and isinstance(pipe, module.ModularPipeline)


def is_pipeline(thing: object) -> bool:
    return isinstance(thing, DiffusionPipeline) or is_modular(thing)


def _attributes(pipe: object) -> Variables:
    return {k: v for k, v in getattr(pipe, "__dict__", {}).items() if not _NOT_PICTURES.search(k)}


def uncompiled(module: _Model) -> _Model:
    return getattr(module, "_orig_mod", module)


def pipelines_in(pipe: Pipeline | None) -> list[Pipeline]:
    """`pipe` and the pipelines inside it, as a combined pipeline has them."""
    inner = [one for one in _attributes(pipe).values() if is_pipeline(one) and one is not pipe]
    return [] if pipe is None else [pipe, *inner]


def decoders(pipe: Pipeline | None) -> list[ModelMixin]:
    """The models that can turn latents into pictures, the likeliest first."""
    first = [getattr(pipe, name, None) for name in (description_of(pipe).vae, *_VAES) if name]
    others = [
        v for v in _attributes(pipe).values() if isinstance(v, Module) and hasattr(v, "decode")
    ]
    return list({id(vae): vae for vae in first + others if vae is not None}.values())


def find_vae(pipe: Pipeline | None) -> ModelMixin | None:
    return next(itertools.chain.from_iterable(map(decoders, pipelines_in(pipe))), None)


def has_place_for_vae(pipe: Pipeline) -> bool:
    """True also for a latent pipeline that was loaded with `vae=None`."""
    return any(name in vars(pipe) for name in _VAES)


def denoisers(pipe: Pipeline | None, kinds: str = "transformer|unet") -> list[Module]:
    parts = _attributes(pipe).items()
    return [v for k, v in parts if re.search(kinds, k) and isinstance(v, Module)]


def find_scheduler(pipe: Pipeline | None) -> SchedulerMixin:
    """The scheduler that samples the returned picture: in a cascade, that of the last stage.
    None if there is none."""
    named = getattr(pipe, description_of(pipe).scheduler or "scheduler", None)
    if named is not None:
        return named
    parts = (part for one in pipelines_in(pipe) for part in _attributes(one).values())
    found = [part for part in parts if isinstance(part, SchedulerMixin)]
    return found[-1] if found else None


def holders(pipe: Pipeline, scheduler: SchedulerMixin) -> list[tuple[Pipeline, str]]:
    """Each of `pipelines_in` that holds `scheduler`, with the name that it gives it."""
    found = [(one, k) for one in pipelines_in(pipe) for k, v in vars(one).items() if v is scheduler]
    name = description_of(pipe).scheduler or "scheduler"
    return [(one, k) for one, k in found if k == name] or found or [(pipe, name)]


# `describe_pipeline`: what an author can say of a pipeline, so that nothing has to be guessed.


@dataclass(frozen=True)
class Description:
    latents: ToLatents | None = None
    vae: str | None = None
    scheduler: str | None = None


_DESCRIBED: WeakKeyDictionary[type, Description] = WeakKeyDictionary()


def describe_pipeline(
    cls: type,
    latents: ToLatents | None = None,
    *,
    vae: str | None = None,
    scheduler: str | None = None,
) -> None:
    """Say how the pipeline class `cls`, and its subclasses, turn a sample into pictures.

    Args:
        latents: `latents(pipe, sample, arguments)` returns what the pipeline would pass to
            `vae.decode` if `sample` were the scheduler's last: (B, C, H, W), or (B, C, F, H, W)
            for videos. `arguments` are those of the call, by name. It may rearrange, drop, scale
            and shift values, and is called a few times at the start of each run.
        vae, scheduler: the names of those components, if they are not the usual ones.
    """
    if not isinstance(cls, type):
        raise TypeError(f"describe_pipeline takes a class, such as type(pipe); got {cls!r:.60}.")
    if latents is not None and not callable(latents):
        raise TypeError("latents must be callable as latents(pipe, sample, arguments).")
    for name, value in (("vae", vae), ("scheduler", scheduler)):
        if value is not None and not isinstance(value, str):
            raise TypeError(f'{name} is the name of a component, such as "{name}", not the object.')
    _DESCRIBED[vars(cls).get("_vdelta_stock", cls)] = Description(latents, vae, scheduler)


def description_of(pipe: Pipeline | None) -> Description:
    for cls in type(pipe).__mro__:
        if cls in _DESCRIBED:
            return _DESCRIBED[cls]
        if cls.__name__ == "VisualClozeGenerationPipeline" and "_vdelta_stock" not in vars(cls):
            return Description(_last_row)
    return Description()


# VisualCloze samples a grid of examples, decodes its last row, and returns one cell of that.


def _grid(pipe: DiffusionPipeline, arguments: Variables) -> tuple[list[list[list[int]]], list[int]]:
    """The height and width of each cell, and a 1 for each cell of the last row that is drawn."""
    grid = arguments["image"]
    grid = grid if isinstance(arguments["task_prompt"], str) else grid[0]
    return pipe.image_processor.preprocess_image(grid, pipe.vae_scale_factor)[1:]


def _last_row(pipe: DiffusionPipeline, sample: Tensor, arguments: Variables) -> Tensor:
    z = pipe._unpack_latents(sample, _grid(pipe, arguments)[0], pipe.vae_scale_factor)[-1]
    return z / pipe.vae.config.scaling_factor + pipe.vae.config.shift_factor


def drawn_cell(pipe: DiffusionPipeline, arguments: Variables) -> tuple[float, float] | None:
    """Its left and right edge, as shares of the row. None if there are several."""
    sizes, drawn = _grid(pipe, arguments)
    widths, cell = [width for _, width in sizes[-1]], drawn.index(1)
    left, right = (sum(widths[:end]) / sum(widths) for end in (cell, cell + 1))
    return (left, right) if sum(drawn) == 1 else None


# How each family of stock pipelines treats its latents between the last step and the VAE.
#
# A VAE cannot say how its latents are scaled, since pipelines ignore statistics that it holds. A
# row is a first guess: `constrain` checks it on every call, and learns what it got wrong.
# `python -m benchmarks.pipelines` lists the stock pipelines whose row is wrong or missing.


@dataclass(frozen=True)
class Conventions:
    """The defaults are for a pipeline of which nothing is known."""

    # The VAE's statistics that scale the latents. "sigma_data" is the scheduler's.
    statistics: str = "scaling_factor shift_factor latents_mean batch_norm"
    pattern: str | None = None  # the order of the sample's axes, where its shape allows several
    upcasts: bool | None = None  # whether it obeys the VAE's `force_upcast`, if that is known
    quantizes: bool = True  # False: it decodes with `force_not_quantize`
    drops_frames: bool = False  # spare frames at the start are cut off before decoding
    cuts_length: bool = False  # it decodes more than `num_frames`, and returns the first of them
    in_chunks: bool = False  # it samples a video a few frames at a time, from one tensor of noise
    pastes_crop: bool = True  # with `padding_mask_crop`, the crop is laid over the source
    inverts_mask: bool = False  # black means "repaint"
    crops_to_size: bool = True  # with `use_resolution_binning`, it returns the size asked for
    steps_twice: bool = False  # it calls `step` first for the clean estimate, and then to move on
    scales_input: bool = False  # it calls `scale_model_input` on all but one class of scheduler

    def uses(self, statistic: str) -> bool:
        return statistic in self.statistics.split()


_SCALED = Conventions("scaling_factor", upcasts=False)
_SHIFTED = Conventions("scaling_factor shift_factor", upcasts=False)
_NORMALISED = Conventions("latents_mean", upcasts=False)
_BOTH = Conventions("scaling_factor latents_mean", upcasts=False)
_COSMOS = Conventions("latents_mean sigma_data", upcasts=False)
_FRAMES_FIRST = replace(_SCALED, pattern="b f c h w")

# Beginnings of class names, with SD for StableDiffusion. The longest one that fits counts.
_TABLE = {
    _SCALED: """AltDiffusion BlipDiffusion CogView CycleDiffusion DiT EasyAnimate Hunyuan
        Kandinsky6SR KandinskyS2V LDM LatentConsistency LEditsPP Lumina Marigold OmniGen PIA
        PaintByExample PixArt Sana SemanticSD SD SD3Inpaint StableCascade StableUnCLIP UniDiffuser
        Versatile Wuerstchen""",
    replace(_SCALED, upcasts=True): """AnimateDiffSDXL AuraFlow Kolors LEditsPPPipelineSDXL
        SDUpscale SDXLAdapter SDXLControlNetInpaint SDXLControlNetUnionInpaint SDXLControlNetXS
        TextToVideoZeroSDXL""",
    replace(_SCALED, drops_frames=True): """AnimateDiff HunyuanVideoFramepack I2VGen Kandinsky5
        HunyuanVideoImageToVideo Kandinsky6 Latte TextToVideo VideoToVideo""",
    replace(_SCALED, cuts_length=True): "Allegro",
    replace(_SCALED, crops_to_size=False): "HunyuanDiT",
    _FRAMES_FIRST: "CogVideoXFun CogVideoXVideoToVideo ConsisID StableVideoDiffusion",
    replace(_FRAMES_FIRST, drops_frames=True): "CogVideoX",
    _SHIFTED: "Chroma DreamLite Flux HiDream LongCat Lumina2 Ovis PRX SD3 VisualCloze ZImage",
    replace(_SHIFTED, pastes_crop=False): "ChromaInpaint FluxControlNetInpaint FluxKontextInpaint",
    replace(_SHIFTED, scales_input=True): "Bria",
    _NORMALISED: """Anima BriaFibo Cosmos GlmImage JoyImageEditPlus Krea2 LucyEdit Nucleus PAN2 PH3
        MotifVideoImage2Video PikaH3 QwenImage SanaVideo SkyReels Wan""",
    replace(_NORMALISED, drops_frames=True): """ChronoEdit Cosmos3Omni Helios MiniMaxH3 MotifVideo
        SanaImageToVideo SkyReelsV2DiffusionForcing Wan22Vace WanAnimatePipeline WanVACE""",
    replace(_NORMALISED, pattern="b f c h w", drops_frames=True): "AnyFlow",
    replace(_NORMALISED, pattern="b f c h w", in_chunks=True): "AnyFlowFAR",
    _BOTH: "JoyImageEdit Mochi SanaWM",
    replace(_BOTH, upcasts=True): "SDXL",
    replace(_BOTH, drops_frames=True): "LTX",
    _COSMOS: "Cosmos2TextToImage Cosmos2VideoToWorld",
    replace(_COSMOS, drops_frames=True, steps_twice=True): "CosmosTextToWorld CosmosVideoToWorld",
    Conventions("batch_norm", upcasts=False): "BriaFibo2 ErnieImage Flux2 Flux3",
    Conventions("batch_norm", "b hw pqc", upcasts=False): "Ideogram4",
    Conventions("scaling_factor sigma_data", upcasts=False): "SanaSprint",
    Conventions(inverts_mask=True): "RePaint",
    Conventions("", upcasts=False): "LDMSuperResolution",
    Conventions("", upcasts=False, quantizes=False): "Amused Kandinsky VQDiffusion",
}
_ROWS = {name: row for row, names in _TABLE.items() for name in names.split()}


def conventions_of(pipe: Pipeline | None) -> Conventions:
    if pipe is None:
        return Conventions(upcasts=True)  # in a loop of the user's own, the VAE's config decides
    classes = vars(type(pipe)).get("_vdelta_stock", type(pipe)).__mro__
    if is_modular(pipe):
        classes = (type(vars(pipe).get("_blocks") or vars(pipe).get("blocks")), *classes)
    return _look_up(classes)


@functools.lru_cache(maxsize=32)
def _look_up(classes: tuple[type, ...]) -> Conventions:
    """The row of the nearest stock class. Failing that, a community pipeline's name is a clue."""
    stock = [cls for cls in classes if cls.__module__.startswith("diffusers.")]
    for cls in (*stock, *classes):
        name = cls.__name__.replace("StableDiffusion", "SD")
        if start := max(filter(name.startswith, _ROWS), key=len, default=None):
            row = _ROWS[start]
            # A subclass may upcast where its parent does not.
            return row if row.upcasts or classes[0] in stock else replace(row, upcasts=None)
    return Conventions()
