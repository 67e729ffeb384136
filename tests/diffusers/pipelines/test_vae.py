"""Any VAE can be called on a single small frame, and shows the frames that are returned."""

import copy

import diffusers as d
import pytest
import torch
from torch.nn.functional import avg_pool3d

from benchmarks.pipelines import NARROW, assemble, autoencoder
from diffusers_vdelta import (
    BlockTarget,
    VDeltaWarning,
    constrain,
)
from diffusers_vdelta._diffusers.vae import Codec
from diffusers_vdelta._steering import call
from tests import tiny
from tests.diffusers.pipelines import autoencoders as vaes
from tests.diffusers.pipelines.builds import photo
from tests.support import seeded, to_tensor, worst_block

AWKWARD = ["Allegro", "Cosmos", "Magvit", "MiniMaxH3", "Mochi", "QwenImage21"]
NAMES = [name for word in AWKWARD if hasattr(d, name := f"AutoencoderKL{word}") and name in NARROW]


@pytest.mark.parametrize("name", NAMES)
def test_single_frames_and_short_clips(name):
    codec = Codec(autoencoder(getattr(d, name)))
    z = torch.ones(2, codec.channels, codec.least_side, codec.least_side + 2)
    x = codec.decode(z)
    assert x.shape[:2] == (2, 3)
    assert codec.encode(x).shape == z.shape
    assert codec.decode(z, frames=2).shape == x.shape


@pytest.mark.skipif(not hasattr(d, "LTX2Pipeline"), reason="a newer diffusers")
def test_a_decoder_that_adds_noise_leaves_the_global_generator_alone():
    vae, z = vaes.ltx2(), torch.ones(1, 4, 2, 2)
    state = torch.get_rng_state()
    Codec(vae).decode(z)
    assert torch.equal(torch.get_rng_state(), state)
    vae.decode(z[:, :, None])
    assert not torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(not hasattr(d, "AutoencoderKLFlux2"), reason="a newer diffusers")
def test_the_key_follows_statistics_in_buffers():
    codec = Codec(tiny.flux2_vae())
    key = codec.key
    assert codec.key == key
    codec.vae.bn.running_mean += 1
    assert codec.key != key


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
def test_allegro_is_steered_by_the_frames_that_it_returns(calls):
    """Its VAE gives four frames for every latent one, the first too, and the rest is cut off."""
    pipe, arguments = assemble(d.AllegroPipeline)
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe"):
        frames = to_tensor(pipe(**arguments | {"num_frames": 22}).frames[0]).float()
    adapter, sample = calls[0].run.adapter, calls[0].run.final
    assert adapter.returned_frames == 22
    torch.testing.assert_close(adapter.images(sample), frames[[0, 4, 8, 13, 17, 21]])
    with constrain(pipe, BlockTarget.from_image(photo()), mode="observe"):
        frames = to_tensor(pipe(**arguments | {"num_frames": 19}).frames[0]).float()
    torch.testing.assert_close(calls[1].run.adapter.images(calls[1].run.final)[:5], frames[:17:4])
    uneven = adapter.codec.decode(torch.ones(1, 4, 9, 8))  # more than a tile, and less than two
    assert (uneven.shape[2:], bool(uneven[..., -4:, :].std() > 0)) == ((72, 64), True)


class Averager(torch.nn.Conv3d):
    """An encoder for Allegro's VAE: the mean colours, their grey, and no variance."""

    def forward(self, x):
        z = avg_pool3d(torch.cat([x, x.mean(1, keepdim=True)], 1), (4, 8, 8))
        return torch.cat([z, torch.full_like(z, -30)], 1)


class Enlarger(torch.nn.Upsample):
    def forward(self, z):
        return super().forward(z[:, :3])


@pytest.fixture
def before_the_pass(monkeypatch):
    """For each call, the worst block of each frame that the pixel pass was given, in δ."""
    seen, stock = [], call.pixel_pass

    def pixel_pass(clips, target, *more):
        seen.append([worst_block(frame[None], target) for frame in clips[0]])
        return stock(clips, target, *more)

    monkeypatch.setattr(call, "pixel_pass", pixel_pass)
    return seen


SLANT = BlockTarget.from_masses([[1.3, 1], [1, 0.8]], delta=0.01)


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
@pytest.mark.parametrize("frames", [22, 19])  # of 19, none is the last latent's
def test_allegros_frames_are_near_the_band_before_the_pixel_pass(frames, before_the_pass):
    """With the stock tiling, around an encoder and a decoder that undo each other."""
    pipe, arguments = assemble(d.AllegroPipeline)
    pipe.vae = vae = copy.deepcopy(pipe.vae)
    vae.encoder, vae.decoder = Averager(1, 1, 1), Enlarger(scale_factor=(4, 8, 8))
    vae.quant_conv = vae.post_quant_conv = torch.nn.Identity()
    vae.register_to_config(scaling_factor=30.0)
    arguments["num_frames"] = frames
    assert worst_block(pipe(**arguments, generator=seeded()).frames[0], SLANT) > 5
    with constrain(pipe, SLANT):
        pipe(**arguments, generator=seeded())
    assert max(before_the_pass[0]) < 1.1


@pytest.mark.skipif(not hasattr(d, "AnyFlowFARPipeline"), reason="a newer diffusers")
def test_frames_that_steering_left_far_from_the_band_are_reported(before_the_pass):
    """A VAE with random weights does not decode the change that it encoded."""
    pipe, arguments = assemble(d.AllegroPipeline)
    named = pytest.warns(VDeltaWarning, match="7 and 16 more.*steering left it far outside")
    with named as seen, constrain(pipe, SLANT):
        frames = pipe(**arguments, generator=seeded()).frames[0]
    assert len(seen) == 1
    assert worst_block(frames, SLANT) <= 1 < min(before_the_pass[0]) / 2
