"""Which stock pipelines does `constrain` read rightly?

python -m benchmarks.pipelines [--names Flux Wan]

The answer is in docs/pipelines.md. Each pipeline is put together from generic parts: a real, narrow
VAE with random statistics, a real scheduler, and stand-ins for the denoiser and the encoders.
"""

import contextlib
import functools
import inspect
import itertools
import logging
import typing
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from unittest import mock

import diffusers as d
import torch
from PIL import Image

from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain

from .shared import Row, run

NOT_PIPELINES = ("Modular", "Output", "Config", "Blocks")
NO_PICTURES = ("Audio", "Music", "Dance", "Ace", "Prior", "ShapE", "LLaDA", "Gemma", "RFD4", "Onnx")
# These would build a full-size model, or draw at a fixed size that takes minutes on a CPU.
TOO_LARGE = ("XS", "QwenImageEdit", "QwenImageLayered", "JoyImage", "SanaVideo", "SanaImageTo")
TOO_LARGE += ("AnyFlowFAR", "Kandinsky5I2I", "LatentUpsample")
WANTED = ("vae", "transformer", "safety_checker", "scheduler")  # optional parts that are given too
TARGET = BlockTarget.from_masses([[1.02, 1], [1, 0.98]], delta=0.004)

Settings = dict[str, object]  # keyword arguments
Way = tuple[int, int | None, int]  # the latents' channels; their axis and factor in a prediction


def survey(names: Sequence[str] = ()) -> Iterator[Row]:
    """Try every pipeline, or those that have one of --names in their own."""
    logging.disable()
    warnings.simplefilter("ignore")
    outcomes = Counter()
    for name in dir(d):
        if "Pipeline" not in name or name.startswith(("Auto", "Flax", "Diffusion")):
            continue
        if any(word in name for word in (*NOT_PIPELINES, *NO_PICTURES, *TOO_LARGE)):
            continue
        if names and not any(word in name for word in names):
            continue
        built = assemble(getattr(d, name))
        outcome, detail = verdict(*built) if built else ("not assembled", "")
        outcomes[outcome] += 1
        yield {"Pipeline": name, "Outcome": outcome, "Detail": detail[:300]}
    print(*(f"{count} {outcome}" for outcome, count in outcomes.items()), sep=", ")


def verdict(pipe: d.DiffusionPipeline, arguments: Settings) -> tuple[str, str]:
    """The outcome of a call under `constrain`, and what it said."""
    logger = logging.getLogger("diffusers_vdelta")  # it says when a call is sampled again
    with warnings.catch_warnings(record=True) as seen, mock.patch.object(logger, "warning") as log:
        warnings.simplefilter("always", VDeltaWarning)
        try:
            with constrain(pipe, TARGET):
                pipe(**arguments)
        except Exception as error:
            return "fails", f"{type(error).__name__}: {error}"
    # With random weights the band itself may be hard to reach. Only the reading is judged here.
    said = [str(w.message) for w in seen if str(w.message).startswith(type(pipe).__name__)]
    if said:
        return "warns", said[0]
    return ("right after learning" if log.called else "right at once"), ""


def assemble(cls: type) -> tuple[d.DiffusionPipeline, Settings] | None:
    """The first pipeline, with its arguments, that runs as it is; or None."""
    hints = {k: p for k, p in inspect.signature(cls.__init__).parameters.items() if k != "self"}
    needed = [k for k, p in hints.items() if p.default is p.empty or k in WANTED]
    vaes = [c for k in needed for c in _classes(hints[k].annotation) if c.__name__ in NARROW]
    own = [autoencoder(c).config for c in vaes if c is not d.AutoencoderKL]
    counts = [c.get("z_dim") or c.latent_channels for c in own]
    counts += [4, 16] if d.AutoencoderKL in vaes else [] if vaes else [3]
    inputs = [k for k in ("image", "video") if k in inspect.signature(cls.__call__).parameters]
    shapes = [(None, 1), (1, 1), (1, 2), (2, 1), (-1, 4), (-1, 1)]
    for given, channels, shape in itertools.product([*inputs, None], counts, shapes):
        with contextlib.suppress(Exception):
            way, config = (channels, *shape), special(cls, 1)
            pipe = cls(**{k: _part(k, hints[k].annotation, way, config) for k in needed})
            pipe.check_inputs = lambda *args, **kwargs: None  # it would refuse the stand-ins
            pipe.set_progress_bar_config(disable=True)
            if hasattr(getattr(pipe, "vae", None), "kernel"):  # Allegro's
                pipe.vae.enable_tiling()
            arguments = arguments_for(cls, given)
            if torch.as_tensor(pipe(**arguments)[0]).isfinite().all():
                return pipe, arguments
    return None


def arguments_for(cls: type, given: str | None) -> Settings:
    """`given` is "image", "video" or None."""
    parameters = inspect.signature(cls.__call__).parameters
    arguments = {name: value for name, value in COMMON.items() if name in parameters}
    for name in parameters:
        if "ip_adapter" in name or "audio" in name:
            continue
        if "mask" in name and ("attention" in name or "embeds" in name):
            arguments[name] = SEEN
        elif "embeds" in name and ("prompt" in name or parameters[name].default is not None):
            arguments[name] = POOLED if "pooled" in name or "prompt" not in name else TEXT
        elif name == "image_embeds" and "image_encoder" in inspect.signature(cls).parameters:
            arguments[name] = TEXT
    if "prompt" in parameters:
        arguments["prompt"] = None if "prompt_embeds" in arguments else "a cat"
    arguments |= {"image": {"image": PHOTO}, "video": {"video": [PHOTO] * 9}, None: {}}[given]
    return arguments | {k: v for k, v in special(cls, 0).items() if k in parameters}


def special(cls: type, part: int) -> Settings:
    """What `SPECIAL` has for `cls`: the arguments as part 0, and the config as part 1."""
    found = [both[part] for word, both in SPECIAL.items() if word in cls.__name__]
    return {name: value for one in found for name, value in one.items()}


# The parts


def _part(name: str, hint: object, way: Way, config: Settings) -> object:
    """What to give a pipeline for the parameter with this name and type hint."""
    classes = [c for c in _classes(hint) if c is not type(None)] or [object]
    cls = next((c for c in (d.UNetMotionModel, d.AutoencoderKLWan) if c in classes), classes[0])
    channels, axis, factor = way
    if cls.__name__ in NARROW:
        return autoencoder(cls, channels if cls is d.AutoencoderKL else None)
    if issubclass(cls, d.SchedulerMixin):
        cls = d.DDIMScheduler if cls is d.SchedulerMixin else cls
        plain = {"clip_sample": False, "stages": 1, "stage_range": [0, 1]}
        return cls(**{name: value for name, value in plain.items() if name in defaults(cls)})
    if cls.__name__ == "CosmosSafetyChecker":
        return Encoder()
    if "safety" in name or "watermark" in name:
        return None
    if name == "guider":
        return d.ClassifierFreeGuidance(guidance_scale=1.0)
    if issubclass(cls, d.ModelMixin) or name in ("unet", "transformer"):
        cls = cls if issubclass(cls, d.ModelMixin) else d.UNet2DModel
        sizes = {"sample_size": defaults(cls).get("sample_size") or 8, "addition_time_embed_dim": 1}
        fits = channels == 3 or defaults(cls).get("in_channels", 0) is None
        config = sizes | ({"in_channels": channels} if fits else {}) | config
        return denoiser(cls, axis, factor * channels, config)
    return Encoder()


def _classes(hint: object) -> list[type]:
    """The classes that a type hint allows."""
    if isinstance(hint, str):
        return [c for word in hint.split(" | ") if (c := getattr(d, word, None))]
    if isinstance(hint, type) and hasattr(hint, "__members__"):
        return [d.DDIMScheduler]  # "any of the Karras schedulers"
    return [c for c in typing.get_args(hint) or [hint] if isinstance(c, type)]


def defaults(cls: type) -> Settings:
    parameters = inspect.signature(cls.__init__).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


@functools.cache
def autoencoder(cls: type, channels: int | None = None) -> d.ModelMixin:
    """With every statistic that its class can hold, so that a wrong guess shows."""
    torch.manual_seed(0)
    known = defaults(cls)
    config = NARROW[cls.__name__] | ({"latent_channels": channels} if channels else {})
    count = config.get("latent_channels") or known.get("latent_channels") or known["z_dim"]
    count = max(count, len(known.get("latents_mean") or ()))
    statistics = {
        "scaling_factor": 0.4,
        "shift_factor": 0.3,
        "latents_mean": torch.randn(count).tolist(),
        "latents_std": (1 + torch.rand(count)).tolist(),
    }
    vae = cls(**config, **{k: v for k, v in statistics.items() if k in known}).eval()
    for name, buffer in vae.named_buffers():
        if name.endswith(("_mean", "_std", "_var")):
            buffer.uniform_(0.5, 2)
    if "kernel" in vars(vae):  # Allegro's tiles are small here, and must still overlap
        vae.stride, vae.tile_overlap_h, vae.tile_overlap_w = (16, 48, 48), 16, 16
    return vae


class Anything(torch.Tensor):
    """A model's output, however it is asked for: itself, `[0]`, `.sample` or `.image_embeds`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return [self] * 40 if name == "hidden_states" else self


class Encoder(torch.nn.Module):
    """For text encoders, image encoders and their processors."""

    dtype, device = torch.float32, torch.device("cpu")
    model_max_length, config = 8, SimpleNamespace(projection_dim=16, image_size=8, hidden_size=16)

    def __init__(self):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1))

    def forward(self, *args, **kwargs):
        return torch.ones(1, 4, 16).as_subclass(Anything)

    def check_text_safety(self, prompt):
        return True

    def check_video_safety(self, video):
        return video


def denoiser(cls: type, axis: int | None, size: int, config: Settings) -> d.ModelMixin:
    """An instance of `cls` with its default config and no layers. It answers in the shape of its
    input, with `size` channels on `axis`."""

    class StandIn(cls):
        def __init__(self):
            torch.nn.Module.__init__(self)
            self.register_to_config(**defaults(cls) | config)
            self.anchor = torch.nn.Parameter(torch.zeros(1))
            self.transformer_blocks = self.single_transformer_blocks = []
            self.input_hint_block, self.head_dim = None, 8
            self.add_embedding = SimpleNamespace(linear_1=SimpleNamespace(in_features=22))

        def forward(self, *args, **kwargs):
            named = [kwargs[k] for k in ("hidden_states", "sample", "x") if k in kwargs]
            x = [*args, *named][0]
            if "ControlNet" in cls.__name__ and "UNet" not in cls.__name__:
                return [], 0
            y = _shaped(x, axis, size)
            if "audio_hidden_states" in kwargs:
                return y, _shaped(kwargs["audio_hidden_states"], None, None)
            if kwargs.get("return_dict") is False:
                return (y,)
            return d.models.modeling_outputs.Transformer2DModelOutput(y)

    return StandIn()


def _shaped(x: torch.Tensor | list, axis: int | None, size: int | None) -> torch.Tensor | list:
    """A damped copy of `x`, with `size` channels."""
    if isinstance(x, list):
        return [_shaped(one, axis, size) for one in x]
    if axis is not None:
        x = x.index_select(axis, torch.arange(size) % x.shape[axis])
    return 0.1 * x.roll(1, -1)


# The settings that make each class of VAE narrow

_2D = {
    "down_block_types": ("DownEncoderBlock2D",) * 4,
    "up_block_types": ("UpDecoderBlock2D",) * 4,
    "block_out_channels": (4,) * 4,
    "norm_num_groups": 2,
    "layers_per_block": 1,
    "mid_block_add_attention": False,
}
_3D = {"block_out_channels": (4,) * 4, "norm_num_groups": 2, "layers_per_block": 1}
_WAN = {"base_dim": 3, "dim_mult": [1] * 4, "num_res_blocks": 1}
_HUNYUAN = {"block_out_channels": (16, 16), "layers_per_block": 1, "spatial_compression_ratio": 2}
_H3 = {"block_out_channels": (4,) * 6, "norm_num_groups": 2, "layers_per_block": 1}
_H3 |= {"decoder_num_layers": 1, "decoder_num_attention_heads": 1}


def _both(first: str, second: str, **config: object) -> Settings:
    return {f"{part}{name}": value for part in (first, second) for name, value in config.items()}


NARROW = {
    "AutoencoderKL": _2D,
    "AutoencoderKLFlux2": _2D,
    "VQModel": _2D | {"latent_channels": 4},
    "AutoencoderTiny": _both("encoder_", "decoder_", block_out_channels=(4,) * 4),
    "AutoencoderKLWan": _WAN,
    "AutoencoderKLQwenImage": _WAN,
    "AutoencoderKLQwenImage21": _WAN
    | {"base_dim": 8, "decoder_base_dim": 8, "dim_mult": [1, 2, 4, 8, 8]},
    "AutoencoderKLCogVideoX": _3D,
    "AutoencoderKLHunyuanVideo": _3D | {"mid_block_add_attention": False},
    "AutoencoderKLMagvit": _3D,
    "AutoencoderKLAllegro": _3D | {"sample_size": 64},
    "AutoencoderKLHunyuanVideo15": _HUNYUAN
    | {"temporal_compression_ratio": 2, "latent_channels": 4},
    "AutoencoderKLHunyuanImageRefiner": _HUNYUAN
    | {"temporal_compression_ratio": 2, "latent_channels": 4},
    "AutoencoderKLHunyuanImage": _HUNYUAN
    | {
        "block_out_channels": (32,) * 4,
        "spatial_compression_ratio": 8,
        "in_channels": 3,
        "out_channels": 3,
        "latent_channels": 4,
        "sample_size": 64,
    },
    "AutoencoderKLTemporalDecoder": {
        "down_block_types": ("DownEncoderBlock2D",) * 2,
        "block_out_channels": (32,) * 2,
    },
    "AutoencoderKLCosmos": {
        "encoder_block_out_channels": (8,) * 4,
        "decode_block_out_channels": (8,) * 4,
        "num_layers": 1,
    },
    "AutoencoderKLMochi": _both("encoder_", "decoder_", block_out_channels=(32,) * 4)
    | {"layers_per_block": (1,) * 5},
    "AutoencoderKLLTXVideo": _both(
        "", "decoder_", block_out_channels=(8,) * 4, layers_per_block=(1,) * 5
    )
    | {"patch_size": 1},
    "AutoencoderKLLTX2Video": {
        "block_out_channels": (8, 16, 32, 64),
        "decoder_block_out_channels": (8, 16, 32),
        "layers_per_block": (1,) * 5,
        "decoder_layers_per_block": (1,) * 4,
        "patch_size": 1,
    },
    "AutoencoderDC": _both(
        "encoder_",
        "decoder_",
        block_out_channels=(32,) * 3,
        layers_per_block=(1,) * 3,
        qkv_multiscales=((),) * 3,
    ),
    "AutoencoderKLMiniMaxH3": _H3,
    "AutoencoderKLMiniMaxH3Image": _H3,
    "AutoencoderKLPH3Image": _H3,
    "PaellaVQModel": {"bottleneck_blocks": 1, "embed_dim": 8, "num_vq_embeddings": 8},
}


# The arguments of a call

HEIGHT, WIDTH = 64, 96
PHOTO = Image.linear_gradient("L").resize((WIDTH, HEIGHT)).convert("RGB")
MASK = Image.new("L", (WIDTH, HEIGHT))
MASK.paste(255, (4, 4, WIDTH - 4, HEIGHT - 4))
TEXT, POOLED, SEEN = torch.ones(1, 4, 16), torch.ones(1, 16), torch.ones(1, 4, dtype=torch.long)

# For each pipeline that has a parameter of this name.
COMMON = {
    "num_inference_steps": 3,
    "height": HEIGHT,
    "width": WIDTH,
    "num_frames": 9,
    "video_length": 9,
    "output_type": "np",
    "negative_prompt": None,
    "strength": 1.0,
    "use_resolution_binning": False,
    "intermediate_timesteps": None,
    "class_labels": [1],
    "max_area": HEIGHT * WIDTH,
    "_auto_resize": False,
    "image_crf": 0,
    "mask_image": MASK,
    "control_mask": MASK,
    "control_image": PHOTO,
    "control_video": [PHOTO] * 9,
    "control_mode": 0,
    "original_image": PHOTO,
    "processing_resolution": 0,
    "sample_audio": False,
    "chunk_partition": [1, 2],
    "enable_prompt_rewrite": False,
    "pag_scale": 0.0,
}

# For each pipeline whose name has this in it: arguments, and the config of its denoiser.
SPECIAL = {
    "Allegro": ({"num_frames": 24, "width": 64}, {}),
    "CogVideoXImage": ({}, {"in_channels": 32}),
    "CogView4Control": ({}, {"in_channels": 32}),
    "CosmosVideo": ({"num_frames": 17}, {"in_channels": 17}),
    "Cosmos2V": ({}, {"in_channels": 17}),
    "Cosmos2_5": ({}, {"in_channels": 17}),
    "DiT": ({}, {"in_channels": 4, "out_channels": 4}),
    "EasyAnimate": ({}, {"in_channels": 16}),
    "Ernie": ({"prompt_embeds": [TEXT[0]], "guidance_scale": 1.0}, {"text_in_dim": 16}),
    "FluxControlP": ({}, {"in_channels": 128}),
    "FluxControlI": ({}, {"in_channels": 128}),
    "Framepack": (
        {"latent_window_size": 2, "num_frames": 13, "image_embeds": TEXT, "guidance_scale": 1.0},
        {},
    ),
    "Helios": ({"num_latent_frames_per_chunk": 2, "num_frames": 10, "guidance_scale": 1.0}, {}),
    "HunyuanVideo15": ({"height": 16, "width": 24, "num_frames": 5}, {}),
    "Mochi": ({"height": 32, "width": 48, "num_frames": 7}, {}),
    "HunyuanDiT": ({}, {"patch_size": 2}),
    "HunyuanSkyreels": ({}, {"in_channels": 32}),
    "HunyuanVideoImage": ({}, {"image_condition_type": "token_replace"}),
    "Ideogram4": ({"guidance_schedule": [1.0] * 3}, {}),
    "ImageRefiner": ({"distilled_guidance_scale": 1.0}, {"in_channels": 16}),
    "KandinskyV22Controlnet": ({"hint": torch.ones(1, 3, HEIGHT, WIDTH)}, {}),
    "Krea2": ({"prompt_embeds": TEXT[:, :, None], "guidance_scale": 0.0}, {}),
    "BriaFiboP": ({"guidance_scale": 1.0}, {}),
    "LatentConsistency": ({}, {"time_cond_proj_dim": 4}),
    "LDM": ({}, {"in_channels": 4}),
    "LDMSuper": ({}, {"in_channels": 8}),
    "Lumina": ({}, {"in_channels": 4}),
    "LongCat": ({"prompt": "a cat", "guidance_scale": 1.0}, {}),
    "Marigold": ({"ensemble_size": 1}, {}),
    "PNDM": ({"num_inference_steps": 5}, {}),
    "StableCascade": ({"image_embeddings": torch.ones(1, 16, 2, 3)}, {"in_channels": 4}),
    "ForcingVideo": ({"overlap_history": 5, "base_num_frames": 9, "num_frames": 13}, {}),
    "VideoZero": ({"t0": 0, "t1": 1}, {}),
}


if __name__ == "__main__":
    run(survey)
