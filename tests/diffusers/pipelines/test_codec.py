"""Any VAE can be called on a single small frame, and draws from no generator of the user's."""

import diffusers as d
import pytest
import torch

from benchmarks.pipelines import NARROW, autoencoder
from diffusers_vdelta._diffusers.vae import Codec
from tests import tiny
from tests.diffusers.pipelines import autoencoders as vaes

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
