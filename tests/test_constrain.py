"""The constraint is neither lost nor leaked: other pipelines, threads and tasks."""

import asyncio
import copy
import inspect
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from diffusers import DDPMScheduler

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, constrain
from tests import tiny
from tests.diffusers.pipelines.painter import Painter, painter
from tests.support import gaussian_pipeline, may_be_forced, picture, seeded, worst_block

TARGETS = [BlockTarget.from_image(picture(seed=i), delta=0.004) for i in range(2)]
NEAR = BlockTarget.from_image(0.6 * picture(seed=3) + 0.4 * picture(seed=4), delta=0.002)


def sample(pipe):
    return pipe(num_inference_steps=5, generator=seeded(), output_type="np").images


def test_a_pipeline_that_shares_the_scheduler_is_warned_of_and_freed():
    pipe = painter()
    stock = pipe(generator=seeded()).images
    with constrain(pipe, NEAR):
        other = Painter.from_pipe(pipe)
        with pytest.warns(VDeltaWarning, match="not a call of that block's pipeline") as seen:
            assert not torch.equal(other(generator=seeded()).images, stock)
        assert len(seen) == 1
        with constrain(other, NEAR):
            assert worst_block(other().images, NEAR) <= 1
        assert worst_block(pipe().images, NEAR) <= 1
    with pytest.warns(VDeltaWarning, match="block that has ended"):
        assert torch.equal(other(generator=seeded()).images, stock)
    other.scheduler = other.scheduler.unwrap()
    assert torch.equal(other(generator=seeded()).images, stock)


def test_copies_made_in_the_block_work():
    pipe = gaussian_pipeline()
    with constrain(pipe, TARGETS[0]):
        assert worst_block(sample(copy.deepcopy(pipe)), TARGETS[0]) <= 1
        scheduler = pickle.loads(pickle.dumps(pipe.scheduler))
    pipe.scheduler = scheduler
    assert worst_block(sample(pipe), TARGETS[0]) <= 1


def test_the_sampler_can_be_changed_in_the_block_but_not_lost():
    pipe = gaussian_pipeline()
    with constrain(pipe, TARGETS[0]):
        pipe.scheduler = DDPMScheduler.from_config(pipe.scheduler.config, clip_sample=False)
        assert worst_block(sample(pipe), TARGETS[0]) <= 1
        pipe.scheduler = DDPMScheduler()
        with pytest.raises(ValueError, match="replaced inside"):
            sample(pipe)


def test_another_threads_block_is_refused_and_its_calls_are_served():
    pipe = gaussian_pipeline()
    before = type(pipe), pipe.scheduler

    def enter():
        with constrain(pipe, TARGETS[1]):
            return sample(pipe)

    with ThreadPoolExecutor(2) as pool:
        with constrain(pipe, TARGETS[0]):
            with pytest.raises(RuntimeError, match="another thread"):
                pool.submit(enter).result()
            for images in pool.map(sample, [pipe] * 4):
                assert (images == sample(pipe)).all()
                assert worst_block(images, TARGETS[0]) <= 1
        assert worst_block(pool.submit(enter).result(), TARGETS[1]) <= 1
    assert (type(pipe), pipe.scheduler) == before


def test_threads_can_share_a_vae():
    def request(seed):
        pipe = painter()
        with constrain(pipe, NEAR):
            return pipe(generator=seeded(seed)).images, pipe.denoiser_calls

    with ThreadPoolExecutor(3) as pool:
        for seed, (images, calls) in enumerate(list(pool.map(request, range(6)))):
            assert (torch.equal(images, request(seed)[0]), calls) == (True, 4)
    assert "decode" not in vars(painter().vae)


def test_another_tasks_block_is_refused():
    pipe = gaussian_pipeline()

    async def request(target):
        with constrain(pipe, target):
            await asyncio.sleep(0)
            return worst_block(sample(pipe), target)

    async def both():
        return await asyncio.gather(*map(request, TARGETS), return_exceptions=True)

    first, second = asyncio.run(both())
    assert first <= 1
    assert isinstance(second, RuntimeError)


def test_blocks_nest_and_may_end_in_any_order():
    pipe = gaussian_pipeline()
    before = type(pipe), pipe.scheduler
    outer, inner = (constrain(pipe, target) for target in TARGETS)
    outer.__enter__(), inner.__enter__()
    outer.__exit__(None, None, None)
    assert worst_block(sample(pipe), TARGETS[1]) <= 1
    inner.__exit__(None, None, None)
    assert (type(pipe), pipe.scheduler) == before


@may_be_forced
def test_no_step_after_the_first_reads_the_call_stack(monkeypatch):
    (pipe, arguments), steps, reads = tiny.build("sd"), [], []

    def currentframe():
        frame = sys._getframe(1)
        if frame.f_globals["__name__"].startswith("diffusers_vdelta"):
            reads.append(len(steps))
        return frame

    monkeypatch.setattr(inspect, "currentframe", currentframe)
    with constrain(pipe, NEAR, callback=lambda *_: steps.append(0)):
        pipe(**arguments)
    assert len(steps) > 1 and not any(reads)
    steps.clear(), reads.clear()
    pipe.scheduler = VDeltaScheduler.wrap(
        pipe.scheduler, NEAR, "observe", pipe.vae, lambda *_: steps.append(0)
    )
    pipe(**arguments)
    assert reads == [0]
