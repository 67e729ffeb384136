"""How each family of stock pipelines treats its latents between the last step and the VAE.

A VAE cannot say how its latents are scaled, since pipelines ignore statistics that it holds. A row
of this table is a first guess: `constrain` checks it on every call, and learns what it got wrong.
`python -m benchmarks.pipelines` lists the stock pipelines whose row is wrong or missing.
"""

import functools
from dataclasses import dataclass, replace

from .._protocols import Pipeline
from .parts import is_modular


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


def _is_stock(cls: type) -> bool:
    return cls.__module__.startswith("diffusers.")


@functools.lru_cache(maxsize=32)
def _look_up(classes: tuple[type, ...]) -> Conventions:
    """The row of the nearest stock class. Failing that, a community pipeline's name is a clue."""
    for cls in sorted(classes, key=lambda cls: not _is_stock(cls)):
        name = cls.__name__.replace("StableDiffusion", "SD")
        if start := max(filter(name.startswith, _ROWS), key=len, default=None):
            row = _ROWS[start]
            # A subclass may upcast where its parent does not.
            return row if row.upcasts or _is_stock(classes[0]) else replace(row, upcasts=None)
    return Conventions()


def conventions_of(pipe: Pipeline | None) -> Conventions:
    if pipe is None:
        return Conventions(upcasts=True)  # in a loop of the user's own, the VAE's config decides
    classes = vars(type(pipe)).get("_vdelta_stock", type(pipe)).__mro__
    if is_modular(pipe):
        classes = (type(vars(pipe).get("_blocks") or vars(pipe).get("blocks")), *classes)
    return _look_up(classes)
