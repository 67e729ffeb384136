"""`renoise` exchanges noise, and keeps its level, the clean image and the seed's hold."""

import json

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler

import diffusers_vdelta
from diffusers_vdelta import BlockTarget, ClassTarget, VDeltaScheduler, constrain
from diffusers_vdelta.toy import ToyScheduler
from tests import tiny
from tests.diffusers.schedulers.loop import (
    SUPPORTED,
    TARGET,
    assert_in_band,
    build,
    configurations,
    images_of,
    levels,
    run,
    stock_class,
)
from tests.support import FIXTURES, may_be_forced, picture, seeded, worst_block

TRUTH = 2 * picture() - 1  # in the band of TARGET, so that a projection leaves it alone
PLAIN = [n for n in SUPPORTED if not any(word in n for word in ("Heun", "KDPM2", "PNDM", "SA"))]


def knows_the_truth(x, alpha, sigma):
    return TRUTH.expand_as(x)


def noises(name, scheduler):
    """ε and the signal-to-noise ratio α/σ of each sample that the model is given."""
    seen = []

    def denoise(x, alpha, sigma):
        seen.append(((x - alpha * TRUTH) / sigma, float(alpha / sigma)))
        return TRUTH.expand_as(x)

    torch.manual_seed(2)  # for the steps that take no generator
    run(name, scheduler, denoise)
    return seen


def test_strength_one_turns_ddim_into_ddpm():
    ours = run("DDIM", VDeltaScheduler.wrap(DDIMScheduler(), TARGET, renoise=1), knows_the_truth)
    theirs = run("DDPM", DDPMScheduler(), knows_the_truth)
    for one, other in zip(ours[:-1], theirs[:-1], strict=True):
        assert torch.allclose(one.prev_sample, other.prev_sample, atol=1e-3)


@pytest.mark.parametrize("name", PLAIN)
def test_noise_is_exchanged_at_the_stated_rate_and_keeps_its_level(name):
    stock, strength = build(name), 0.5
    ours = noises(name, VDeltaScheduler.wrap(stock, TARGET, renoise=strength))
    theirs = noises(name, stock)
    for i in range(2, len(ours) - 1):
        kept = (ours[i][1] / ours[i + 1][1]) ** strength
        found, usual = ((one[i][0] * one[i + 1][0]).mean().item() for one in (ours, theirs))
        assert found == pytest.approx(kept * usual, abs=0.05)
        assert ours[i + 1][0].std().item() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("name", "config"), list(configurations()))
def test_the_solver_remembers_the_exchanged_noise(name, config):
    """Under an exact denoiser, a solver that remembered the old noise would overshoot."""
    stock = build(name, **config)
    ours = noises(name, VDeltaScheduler.wrap(stock, TARGET, renoise=2))
    for (found, _), (usual, _) in zip(ours[2:-1], noises(name, stock)[2:-1], strict=True):
        ends = usual.std().item(), 1  # fresh noise has the right level where stock noise drifts
        assert min(ends) - 0.05 < found.std() < max(ends) + 0.05


@pytest.mark.parametrize("name", ["DDIM", "PNDM", "FlowMatchEulerDiscrete", "DEISMultistep"])
def test_keeps_half_precision_and_never_reads_the_device(name):
    stock = stock_class(name)()
    scheduler = VDeltaScheduler.wrap(stock, TARGET, renoise=2)
    outputs = run(name, scheduler, dtype=torch.bfloat16)
    assert outputs[1][0].dtype == run(name, stock, dtype=torch.bfloat16, size=8)[1][0].dtype
    assert_in_band(outputs)
    scheduler.set_timesteps(4)
    x, t = torch.empty(2, 3, 16, 16, device="meta"), scheduler.timesteps[0]
    levels(name, scheduler, 0, t)
    assert scheduler.step(x, t, x)[0].is_meta


@pytest.mark.skipif("FlowMatchLCM" not in SUPPORTED, reason="not in this release of diffusers")
def test_a_step_may_upscale():
    stock = stock_class("FlowMatchLCM")(scale_factors=[1] * 4 + [2] * 5)
    assert_in_band(run("FlowMatchLCM", VDeltaScheduler.wrap(stock, TARGET, renoise=2), size=16))


@pytest.mark.parametrize("name", ["flux", "dit", "ldm"])
@may_be_forced
def test_each_images_generator_decides_it(name):
    """Flux, DiT and LDM do not pass their generators to `step`."""
    pipe, arguments = tiny.build(name)

    def images(seeds, renoise=2):
        with constrain(pipe, TARGET, renoise=renoise):
            return pipe(**arguments, generator=[seeded(i) for i in seeds], output_type="np")[0]

    first, second = images([0, 1]), images([0, 2])
    assert np.abs(first[0] - second[0]).max() < 1e-4
    assert np.abs(first - images([0, 1], renoise=0)).max() > 2e-3
    assert worst_block(first.reshape(-1, *first.shape[-3:]), TARGET) <= 1


def test_steps_that_are_not_projected_are_not_renoised():
    stock = DDIMScheduler()
    plain = run("DDIM", stock)
    late = run("DDIM", VDeltaScheduler.wrap(stock, TARGET, renoise=2, steps=(3, None)))
    assert torch.equal(late[2][0], plain[2][0])
    observed = run("DDIM", VDeltaScheduler.wrap(stock, TARGET, "observe", renoise=2))
    assert torch.equal(observed[-1][0], plain[-1][0])


@pytest.mark.parametrize(("version", "renoise"), [(1, 0), (2, 1.5), (3, None)])
def test_saved_schedulers_keep_it(version, renoise, tmp_path):
    cls = diffusers_vdelta.VDeltaDDIMScheduler
    loaded = cls.from_pretrained(FIXTURES / f"scheduler_v{version}")
    target = BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)
    fresh = VDeltaScheduler.wrap(loaded.unwrap(), target, renoise=renoise)
    assert torch.equal(images_of(run("DDIM", loaded)), images_of(run("DDIM", fresh)))
    fresh.save_pretrained(tmp_path)
    saved = json.loads((tmp_path / "scheduler_config.json").read_text())["_vdelta"]
    assert (saved["version"], saved["renoise"]) == (3, renoise)
    if version == 3:
        stored = json.loads((FIXTURES / "scheduler_v3/scheduler_config.json").read_text())
        assert saved == stored["_vdelta"]


@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "2", True])
def test_bad_strengths(value):
    with pytest.raises(ValueError, match="finite number from 0"):
        VDeltaScheduler.wrap(DDIMScheduler(), TARGET, renoise=value)


def test_only_the_signal_mode_on_blocks_takes_it():
    classes = ClassTarget([0.5, 0.5], lambda images: torch.zeros(len(images)), 0.1)
    for target, mode in [(TARGET, "sample"), (classes, "signal")]:
        with pytest.raises(ValueError, match='needs a BlockTarget and mode="signal"'):
            VDeltaScheduler.wrap(DDPMScheduler(), target, mode, renoise=2)
    with pytest.raises(ValueError, match="no noise to exchange"):
        VDeltaScheduler.wrap(ToyScheduler(), TARGET, renoise=2)
