"""Parts from which any stock pipeline can be put together: real, narrow VAEs with random
statistics, real schedulers, and stand-ins for the denoiser and the encoders."""

import functools
import inspect
from types import SimpleNamespace

import diffusers as d
import torch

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


def _both(first, second, **config):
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


def defaults(cls):
    parameters = inspect.signature(cls.__init__).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


@functools.cache
def autoencoder(cls, channels=None):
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


def _shaped(x, axis, size):
    """A damped copy of `x`, with `size` channels."""
    if isinstance(x, list):
        return [_shaped(one, axis, size) for one in x]
    if axis is not None:
        x = x.index_select(axis, torch.arange(size) % x.shape[axis])
    return 0.1 * x.roll(1, -1)


def denoiser(cls, axis, size, config):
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
            x = next(
                iter([*args, *(kwargs[k] for k in ("hidden_states", "sample", "x") if k in kwargs)])
            )
            if "ControlNet" in cls.__name__ and "UNet" not in cls.__name__:
                return [], 0
            y = _shaped(x, axis, size)
            if "audio_hidden_states" in kwargs:
                return y, _shaped(kwargs["audio_hidden_states"], None, None)
            if kwargs.get("return_dict") is False:
                return (y,)
            return d.models.modeling_outputs.Transformer2DModelOutput(y)

    return StandIn()
