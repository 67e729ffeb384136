"""The prior's forecast, and the move of the noise that changes it."""

import pytest
import torch

from diffusers_vdelta._steering.prior import Prior
from tests.support import seeded

PIXELS = 2 * torch.eye(3)


def prior_of(noise, frames=1, colours=PIXELS, size=None):
    picture = noise.new_empty(len(noise), colours.shape[1], *(size or noise.shape[2:]))
    return Prior(noise, picture, frames, colours, 1.0)


def ramp(images, size, slope=0.1):
    return slope * torch.cos(torch.pi * (torch.arange(size) + 0.5) / size).expand(
        images, 3, size, -1
    )


@pytest.mark.parametrize("frames", [1, 5])
def test_pure_noise_forecasts_pictures_with_the_variance_of_photographs(frames):
    prior = prior_of(torch.randn(400 * frames, 3, 16, 12, generator=seeded()), frames)
    pictures = prior.forecast(prior.undecided(1.0))
    assert pictures.var() == pytest.approx(0.055, rel=0.1)
    assert pictures.mean(1).var() / pictures.var() == pytest.approx(0.88, abs=0.03)


@pytest.mark.parametrize("size", [16, 40])
def test_a_move_changes_the_forecast_of_latents_as_asked_at_any_size(size):
    colours = torch.linalg.qr(torch.randn(8, 3, generator=seeded())).Q
    noise, change = torch.randn(2, 8, 16, 16, generator=seeded()), ramp(2, size)
    before = prior_of(noise, 1, colours, (size, size))
    undecided = before.undecided(1.0)
    after = prior_of(noise + before.move(change, undecided), 1, colours, (size, size))
    found = after.forecast(undecided) - before.forecast(undecided)
    torch.testing.assert_close(found, change, atol=0.005, rtol=0)


def test_the_noise_is_moved_less_as_the_picture_is_decided():
    prior = prior_of(torch.zeros(1, 3, 32, 32))
    lengths = [prior.move(ramp(1, 32), prior.undecided(1 - a)).norm() for a in (0, 0.1, 0.5, 1)]
    assert lengths[0] > 2 * lengths[1] > 8 * lengths[2] > lengths[3] == 0


def test_the_frames_of_a_clip_share_one_move():
    """Or a long clip would be pushed as many times as it has frames."""
    one, many = (prior_of(torch.zeros(n, 3, 16, 16), n) for n in (1, 25))
    lengths = [p.move(ramp(n, 16), p.undecided(1.0)).norm() for p, n in ((one, 1), (many, 25))]
    assert lengths[0] < lengths[1] < 1.5 * lengths[0]


def test_a_change_that_no_photograph_has_does_not_drown_the_noise():
    noise = torch.randn(1, 3, 12, 12, generator=seeded())
    prior = prior_of(noise)
    assert prior.move(5 * noise, prior.undecided(1.0)).norm() < 0.4 * noise.norm()
