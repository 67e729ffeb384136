"""Small VAEs with statistics that are far from trivial. Each is built and calibrated once."""

import functools

import diffusers as d
import torch

from tests import tiny

STATS = {"latents_mean": [0.4, -0.3, 0.2, -0.6], "latents_std": [2.0, 0.6, 1.4, 3.0]}
SMALL = {"latent_channels": 4, "layers_per_block": 1, "norm_num_groups": 2}


def once(builder):
    @functools.cache
    def build(**config):
        torch.manual_seed(0)
        return builder(**config).eval()

    return build


def with_buffers(vae):
    vae.latents_mean.copy_(torch.tensor(STATS["latents_mean"]))
    vae.latents_std.copy_(torch.tensor(STATS["latents_std"]))
    return vae


flux2 = once(tiny.flux2_vae)


@once
def kl():
    """With every statistic, of which each pipeline uses some and ignores the rest."""
    return tiny.vae(scaling_factor=0.4, shift_factor=0.3, mid_block_add_attention=False, **STATS)


@once
def movq():
    return tiny.vae(d.VQModel, latent_channels=4, scaling_factor=0.4)


@once
def temporal():
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 2, "block_out_channels": (32, 32)}
    return d.AutoencoderKLTemporalDecoder(scaling_factor=0.4, **blocks)


@once
def dc():
    both = {"block_out_channels": (8, 8), "layers_per_block": (1, 1), "qkv_multiscales": ((), ())}
    sizes = {f"{part}_{k}": v for part in ("encoder", "decoder") for k, v in both.items()}
    return d.AutoencoderDC(latent_channels=4, scaling_factor=0.4, **sizes)


@once
def wan(cls="AutoencoderKLWan"):
    return getattr(d, cls)(base_dim=3, z_dim=4, dim_mult=[1, 1, 1, 1], num_res_blocks=1, **STATS)


@once
def ltx():
    halves = (True, True, False, False)
    both = {"block_out_channels": (8,) * 4, "layers_per_block": (1,) * 5}
    both |= {"spatio_temporal_scaling": halves}
    vae = d.AutoencoderKLLTXVideo(
        latent_channels=4,
        patch_size=1,
        scaling_factor=0.7,
        timestep_conditioning=True,
        **both,
        **{f"decoder_{name}": value for name, value in both.items()},
    )
    return with_buffers(vae)


@once
def ltx2():
    vae = d.AutoencoderKLLTX2Video(
        latent_channels=4,
        block_out_channels=(8,),
        decoder_block_out_channels=(8,),
        layers_per_block=(1, 1),
        decoder_layers_per_block=(1, 1),
        spatio_temporal_scaling=(True,),
        decoder_spatio_temporal_scaling=(True,),
        decoder_inject_noise=(True, False),
        downsample_type=("spatiotemporal",),
        upsample_residual=(False,),
        upsample_factor=(1,),
        patch_size=2,
        scaling_factor=0.7,
    )
    return with_buffers(vae)


@once
def hunyuan():
    return d.AutoencoderKLHunyuanVideo(
        block_out_channels=(4,) * 4, mid_block_add_attention=False, scaling_factor=0.4, **SMALL
    )


@once
def hunyuan15():
    return d.AutoencoderKLHunyuanVideo15(
        latent_channels=4,
        block_out_channels=(16, 16),
        layers_per_block=1,
        spatial_compression_ratio=2,
        temporal_compression_ratio=2,
        scaling_factor=0.4,
    )


@once
def cogvideo():
    return d.AutoencoderKLCogVideoX(block_out_channels=(4,) * 4, scaling_factor=0.4, **SMALL)
