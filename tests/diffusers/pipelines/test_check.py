"""Pipelines that nothing is known of are learned, described or warned of."""

import diffusers as d
import pytest
import torch
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain, describe_pipeline
from tests.diffusers.pipelines.painter import HALVER, Halver, painter
from tests.support import gaussian_pipeline, picture, seeded, worst_block

TARGET = BlockTarget.from_image(0.6 * picture(seed=3) + 0.4 * picture(seed=4), delta=0.002)
GAINS = torch.tensor([1.0, -2.0, 1.5, 1.0]).view(4, 1, 1)

ODD = {
    "its own statistics": (lambda raw: (raw - 0.3) / GAINS, lambda z, *_: z * GAINS + 0.3),
    "no statistics": (lambda raw: 1.1 * raw, lambda z, *_: z / 1.1),
    "columns first": (lambda raw: raw.mT, lambda z, *_: z.mT),
    "channels in the middle": (lambda raw: raw.transpose(1, 2), lambda z, *_: z.transpose(1, 2)),
    "tokens by column": (
        lambda raw: pixel_unshuffle(raw, 2).permute(0, 3, 2, 1).flatten(1, 2),
        lambda z, h, w: pixel_shuffle(z.unflatten(1, (w // 4, h // 4)).permute(0, 3, 2, 1), 2),
    ),
}


def steered(pipe):
    """The worst block of what was decoded, before the pixel pass, as a share of the stock one."""
    return worst_block((pipe.decoded / 2 + 0.5).clamp(0, 1), TARGET) / STOCK


STOCK = worst_block(picture(32, 48, seed=3), TARGET)


@pytest.mark.parametrize("oddity", ODD)
def test_a_wrong_guess_is_corrected_and_remembered(oddity, caplog):
    pipe = painter(store=ODD[oddity][0], load=ODD[oddity][1])
    with constrain(pipe, TARGET):
        first = pipe(generator=seeded()).images
        assert (steered(pipe) < 0.4, pipe.denoiser_calls) == (True, 8)
        assert "sampled again" in caplog.text
        assert torch.equal(pipe(generator=seeded()).images, first)
    with constrain(pipe, TARGET):
        assert worst_block(pipe(48, 64).images, TARGET) <= 1
    assert (steered(pipe) < 0.4, pipe.denoiser_calls) == (True, 16)


def mirrored():
    return painter(store=lambda raw: raw.flip(3) / 3, load=lambda z, *_: 3 * z.flip(3))


def test_what_cannot_be_learned_is_said_and_can_be_described():
    pipe = mirrored()
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="not its scheduler's last"):
        assert worst_block(pipe().images, TARGET) <= 1
    describe_pipeline(type(pipe), lambda pipe, sample, arguments: 3 * sample.flip(3))
    with constrain(pipe, TARGET):
        pipe()
    assert (steered(pipe) < 0.4, pipe.denoiser_calls) == (True, 8)


def test_a_description_is_checked_too():
    pipe = mirrored()
    describe_pipeline(type(pipe), lambda pipe, sample, arguments: 3 * sample)
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="given to describe_pipeline"):
        pipe()
    for function, error in (
        (lambda pipe, z, _: z.tanh(), "may only rearrange"),
        (lambda pipe, z, _: z[0], "must return a tensor of shape"),
        (lambda pipe, z, _: z[:, :2], "returns 2 channels"),
    ):
        describe_pipeline(type(pipe), function)
        with constrain(pipe, TARGET), pytest.raises(ValueError, match=error):
            pipe()
    with pytest.raises(TypeError, match="takes a class"):
        describe_pipeline(pipe)
    with pytest.raises(TypeError, match="name of a component"):
        describe_pipeline(type(pipe), vae=pipe.vae)


@pytest.mark.parametrize(
    ("methods", "call", "cause"),
    [
        ({"finish": lambda x: x.flip(2)}, {}, "not the ones that it sampled"),
        ({"finish": lambda x: x[..., :16, :24]}, {}, "not the ones that it sampled"),
        ({}, {"steps": 0}, "No step"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*forced")
def test_another_picture_is_put_in_the_band_with_a_warning(methods, call, cause):
    pipe = painter(**methods)
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match=cause):
        assert worst_block(pipe(**call).images, TARGET) <= 1


@pytest.mark.parametrize(
    ("finish", "cause"), [(lambda x: 255 * x, "neither"), (lambda x: x.mean(), "no images")]
)
def test_what_is_no_picture_is_left_with_a_warning(finish, cause):
    pipe = painter(finish=finish)
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match=cause):
        assert torch.equal(pipe().images, finish((pipe.decoded / 2 + 0.5).clamp(0, 1)))


@pytest.mark.filterwarnings("ignore:.*forced")
def test_a_vae_that_cannot_encode_leaves_the_pixel_pass(monkeypatch):
    pipe = painter()
    pipe.vae = Halver()

    def encode(x):
        if x.shape[2:] != (32, 48):
            raise RuntimeError("one size only")
        return HALVER.encode(x)

    pipe.vae.encode = encode
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="one size only"):
        assert worst_block(pipe().images, TARGET) <= 1


@pytest.mark.filterwarnings("ignore:.*forced")
def test_an_unknown_scheduler_leaves_the_pixel_pass():
    class Homemade(d.SchedulerMixin, d.ConfigMixin):
        timesteps = torch.tensor([500])

        @d.configuration_utils.register_to_config
        def __init__(self, num_train_timesteps=1000):
            pass

        def set_timesteps(self, steps):
            pass

        def step(self, model_output, timestep, sample, generator=None):
            return d.schedulers.scheduling_utils.SchedulerOutput(2 * picture(seed=3) - 1)

    pipe = gaussian_pipeline()
    pipe.scheduler = Homemade()
    with constrain(pipe, TARGET), pytest.warns(VDeltaWarning, match="Homemade.*not steered"):
        assert worst_block(pipe().images, TARGET) <= 1
