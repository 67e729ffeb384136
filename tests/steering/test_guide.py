"""`guide=True` leaves no trace in autograd, in the pipeline or in the process."""

import copy
import io
import random
from concurrent.futures import ThreadPoolExecutor

import diffusers
import numpy as np
import pytest
import torch

from diffusers_vdelta import VDeltaScheduler, constrain
from tests.diffusers.schedulers.loop import TARGET
from tests.steering.test_start import Distilled, OwnPipeline, few_steps
from tests.support import gaussian_pipeline, may_be_forced, seeded

pytestmark = pytest.mark.filterwarnings("ignore:The scheduler sees latents only")


@pytest.mark.parametrize("name", ["PNDM", "HeunDiscrete", "KDPM2Discrete", "EulerDiscrete"])
@pytest.mark.parametrize("steps", [8, 9])
@may_be_forced
def test_the_search_goes_by_the_steps_that_were_asked_for(name, steps):
    pipe, sample, calls = few_steps("sd")
    pipe.scheduler, taken = getattr(diffusers, f"{name}Scheduler")(), []
    with constrain(pipe, TARGET, guide=True, callback=lambda *_: taken.append(len(calls))):
        sample(num_inference_steps=steps, callback_on_step_end=interrupt)
    assert taken[0] == (4 if steps == 8 else 1)


def interrupt(pipe, step, timestep, tensors):
    pipe._interrupt = True
    return tensors


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("output_type", ["latent", "pt", "np"])
@may_be_forced
def test_an_interrupted_call_returns_no_graph(wraps, output_type):
    pipe, sample, calls = few_steps("sd")
    call = {
        "num_inference_steps": 12,
        "callback_on_step_end": interrupt,
        "output_type": output_type,
    }
    if wraps:
        pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET, vae=pipe.vae, guide=True)
        result = sample(**call)
    else:
        with constrain(pipe, TARGET, guide=True):
            result = sample(**call)
    assert np.isfinite(np.asarray(result)).all()
    if output_type == "latent":
        with torch.no_grad():
            pipe.unet(result, 1, torch.zeros(2, 1, pipe.unet.config.cross_attention_dim))
        assert not calls[-1][1]
    assert type(result) in (torch.Tensor, np.ndarray)
    assert "_call_impl" not in vars(pipe.unet)


def loop(model, stop=None, writes=False, **options):
    scheduler = VDeltaScheduler.wrap(diffusers.DDIMScheduler(), TARGET, **options)
    scheduler.set_timesteps(12)
    x = torch.randn(1, 3, 32, 32, generator=seeded())
    for t in scheduler.timesteps[:stop]:
        output = model(x, t).sample
        if writes:
            total = torch.zeros_like(x)
            total += output
            x[:] = scheduler.step(total, t, x).prev_sample
        else:
            x = scheduler.step(output, t, x).prev_sample
    return x


@torch.no_grad()
def test_a_loop_that_ends_early_is_left_without_autograd():
    x = loop(gaussian_pipeline().unet, stop=2, guide=True)
    assert not torch.is_grad_enabled()
    assert not (x.requires_grad or (2 * x).requires_grad)
    torch.save(x, file := io.BytesIO())
    for twin in (torch.load(io.BytesIO(file.getvalue())), copy.deepcopy(x)):
        assert type(twin) is torch.Tensor
        assert np.array_equal(twin, x.numpy())


@torch.no_grad()
def test_a_loop_is_guided_alike_if_it_works_in_place_or_is_compiled():
    model = gaussian_pipeline().unet
    guided = loop(model, guide=True)
    assert not torch.allclose(guided, loop(model), atol=1e-3)
    assert torch.equal(loop(model, writes=True, guide=True), guided)
    assert torch.equal(loop(torch.compile(model, backend="eager"), guide=True), guided)


def in_call(pipe, calls, number, act):
    """Do `act` in another thread, during that call of the denoiser."""

    def hook(*_):
        if len(calls) == number - 1:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(act).result()

    pipe.unet.register_forward_pre_hook(hook)


@pytest.mark.parametrize("number", [1, 2, 4])
@may_be_forced
def test_an_interrupt_before_or_during_a_replay_ends_the_run(number):
    pipe, sample, calls = few_steps("sd")
    in_call(pipe, calls, number, lambda: setattr(pipe, "_interrupt", True))
    with constrain(pipe, TARGET, guide=True):
        sample(num_inference_steps=4)
    assert pipe.interrupt
    assert len(calls) == number


@may_be_forced
def test_during_a_replay_another_thread_compiles_and_draws_as_usual():
    pipe, sample, calls = few_steps("sd")
    graphs, drawn = [], []

    def work():
        torch.compile(lambda x: x - 3, backend=lambda g, _: graphs.append(g) or g)(torch.ones(1))
        drawn.append(torch.rand(1).item())

    in_call(pipe, calls, 2, work)
    with constrain(pipe, TARGET, guide=True):
        sample()
    assert len(graphs) == 1
    assert torch.rand(1).item() != drawn[0]


@may_be_forced
def test_a_replay_does_not_compile_the_denoiser_again():
    graphs = []
    model = torch.compile(Distilled(), backend=lambda graph, _: graphs.append(graph) or graph)
    pipe = OwnPipeline(model, diffusers.FlowMatchEulerDiscreteScheduler())
    torch.compiler.reset()
    with constrain(pipe, TARGET, guide=True):
        pipe(1, 1, seeded())
    assert (len(graphs), pipe.transformer) == (1, model)


@may_be_forced
def test_a_compiled_function_between_the_models_does_not_stop_a_replay():
    pipe, sample, _ = few_steps("sd")
    with constrain(pipe, TARGET, guide=True):
        expected = sample()
        pipe.scheduler.scale_model_input = torch.compile(lambda x, t: x * 1, backend="eager")
        assert np.array_equal(sample(), expected)


ELSEWHERE = torch.Generator()


class Busy(OwnPipeline):
    """It draws from every kind of generator, and keeps count of its calls."""

    def __call__(self):
        self.count += 1
        self.drawn.append((torch.rand(1, generator=ELSEWHERE).item(), self.numpy.random()))
        self.shared = random.random(), np.random.rand(), torch.rand(1).item()
        return super().__call__(1, 2, self.scheduler.streams["noise"])


@may_be_forced
def test_a_replay_leaves_attributes_and_generators_as_one_call_does():
    def after(**options):
        pipe = Busy(Distilled(), diffusers.FlowMatchEulerDiscreteScheduler())
        pipe.count, pipe.drawn, pipe.numpy = 0, [], np.random.default_rng(0)
        for seed in (random.seed, np.random.seed, torch.manual_seed, ELSEWHERE.manual_seed):
            seed(0)
        with constrain(pipe, TARGET, **options):
            pipe.scheduler.streams = {"noise": seeded()}
            pipe(), pipe()
            return pipe.count, pipe.drawn, pipe.shared, pipe.scheduler.streams["noise"].get_state()

    *guided, state = after(guide=True)
    *plain, expected = after()
    assert guided == plain
    assert torch.equal(state, expected)
