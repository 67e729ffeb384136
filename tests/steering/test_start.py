"""The starting noise is steered: by default, and in a run of few steps further by `guide=True`."""

from types import SimpleNamespace

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DiffusionPipeline, FlowMatchEulerDiscreteScheduler, ModelMixin

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, constrain
from diffusers_vdelta._diffusers.step import StepCall
from tests import tiny
from tests.diffusers.pipelines import builds
from tests.diffusers.schedulers.loop import TARGET
from tests.steering.test_steer import NEVER
from tests.support import gaussian_pipeline, may_be_forced, picture, quiet, seeded, worst_block

# Eight pictures, each with its own layout of light and its own texture.
KNOWN = torch.cat([picture(40, channels=1, seed=i) for i in range(8)]) - 0.5
KNOWN = KNOWN + 0.2 * torch.randn(8, 3, 40, 40, generator=seeded()).sign()


class Distilled(ModelMixin):
    """In one call, it draws nearly the one of eight pictures that its input resembles most."""

    def forward(self, x):
        known = KNOWN.flatten(1)
        likeness = x.flatten(1) @ torch.nn.functional.normalize(known).T
        return ((2 * likeness).softmax(1) @ known).view(x.shape)


class OwnPipeline(DiffusionPipeline):
    """It has no `prepare_latents`, and does its own arithmetic around the denoiser."""

    def __init__(self, transformer, scheduler):
        super().__init__()
        self.register_modules(transformer=transformer, scheduler=scheduler)

    @torch.no_grad()
    def __call__(self, count, steps, generator):
        self.scheduler.set_timesteps(sigmas=np.linspace(1, 1 / steps, steps))
        x = torch.randn(count, *KNOWN.shape[1:], generator=generator)
        for t in self.scheduler.timesteps:
            self.estimate = self.transformer(torch.cat([x, x]))[:count]
            x = self.scheduler.step((x - self.estimate) / (t / 1000), t, x)[0]
        return ((x / 2 + 0.5).clamp(0, 1),)


def chosen(model=None, **options):
    """How often one step draws the picture whose layout was asked for, going by its texture."""
    pipe = OwnPipeline(Distilled() if model is None else model, FlowMatchEulerDiscreteScheduler())
    targets = [BlockTarget.from_image(x / 2 + 0.5, delta=0.002) for x in KNOWN] * 6
    with constrain(pipe, targets, **options):
        images = pipe(48, 1, seeded())[0]
    likeness = images.diff().flatten(1) @ KNOWN.diff().flatten(1).T
    return (likeness.argmax(1) == torch.arange(48) % 8).float().mean().item()


@may_be_forced
def test_one_step_draws_the_picture_that_fits():
    retouched, moved, guided = chosen(renoise=0), chosen(), chosen(guide=True, renoise=0)
    assert retouched < 0.3
    assert moved > retouched + 0.1
    assert guided > 0.6
    assert chosen(guide=True) >= moved


@may_be_forced
def test_without_a_gradient_guide_chooses_among_starting_noises():
    with torch.inference_mode(), pytest.warns(VDeltaWarning, match="inference_mode.*best of 8"):
        assert chosen(guide=True, renoise=0) > 0.5


@may_be_forced
def test_a_compiled_denoiser_is_steered_alike():
    in_place = Distilled()
    in_place.compile(backend="eager", fullgraph=True)
    compiled = in_place._compiled_call_impl
    for model in (in_place, torch.compile(Distilled(), backend="eager", fullgraph=True)):
        assert chosen(model, guide=True) == chosen(guide=True)
    assert in_place._compiled_call_impl is compiled


def watched(model):
    """The inputs of each call of `model`, and whether it recorded a graph."""
    calls = []

    def hook(_, args, kwargs):
        x = args[0] if args else kwargs["hidden_states"]
        calls.append((x.detach().clone(), x.requires_grad))

    model.register_forward_hook(lambda *call: hook(*call[:3]), with_kwargs=True)
    return calls


def few_steps(name):
    if name == "flux2" and not hasattr(diffusers, "Flux2KleinPipeline"):
        pytest.skip("not in this release of diffusers")
    pipe, arguments = tiny.build("sdxl" if name == "turbo" else name)
    if name == "turbo":
        pipe.scheduler = diffusers.EulerAncestralDiscreteScheduler(timestep_spacing="trailing")
    calls = watched(pipe.unet if hasattr(pipe, "unet") else pipe.transformer)

    def sample(**more):
        calls.clear()
        more = {"num_inference_steps": 2, "generator": seeded(), "output_type": "np"} | more
        return pipe(**arguments | more)[0]

    return pipe, sample, calls


@pytest.mark.parametrize("name", ["flux2", "flux", "turbo", "lcm", "sd"])
@may_be_forced
def test_stock_pipelines(name):
    pipe, sample, calls = few_steps(name)
    plain, (first, _), count = sample(), calls[0], len(calls)
    with constrain(pipe, NEVER, guide=True):
        assert np.abs(sample() - plain).max() < 1e-5
        assert len(calls) == count
    with constrain(pipe, TARGET):
        assert worst_block(sample(), TARGET) <= 1
        assert len(calls) == count
        assert 0 < (calls[0][0] - first).norm() < first.norm() / 2
    with constrain(pipe, TARGET, guide=True):
        assert worst_block(sample(), TARGET) <= 1
        assert [records for _, records in calls] == [False, True, True] + [False] * count
        assert torch.allclose(calls[1][0], calls[0][0], atol=1e-5)
        assert not torch.equal(calls[2][0], calls[0][0])


@may_be_forced
def test_the_users_latents_and_generator_end_as_they_would_without_a_target():
    pipe, sample, calls = few_steps("turbo")
    sample()
    latents = torch.randn(2, *calls[0][0].shape[1:], generator=seeded(5))
    kept, generators = latents.clone(), [seeded(), seeded()]
    sample(latents=latents, generator=generators[0])
    with constrain(pipe, TARGET, guide=True):
        sample(latents=latents, generator=generators[1])
    assert torch.equal(latents, kept)
    assert torch.equal(*(one.get_state() for one in generators))


@may_be_forced
def test_latents_that_the_denoiser_gets_as_they_are_stay_the_users():
    pipe, sample, calls = few_steps("flux")
    sample()
    latents = calls[0][0]
    kept = latents.clone()
    with constrain(pipe, TARGET):
        sample(latents=latents)
    assert not torch.equal(calls[0][0], kept)
    assert torch.equal(latents, kept)


@may_be_forced
def test_image_to_image_is_not_moved_blindly_but_is_guided():
    pipe, arguments = tiny.build("sd")
    pipe = quiet(diffusers.StableDiffusionImg2ImgPipeline.from_pipe(pipe))
    calls, source = watched(pipe.unet), torch.rand(1, 3, 32, 32, generator=seeded())

    def first_inputs():
        calls.clear()
        more = {"image": source, "strength": 0.5, "num_inference_steps": 4, "generator": seeded()}
        pipe(**arguments | more)
        return [x for x, _ in calls]

    plain = first_inputs()
    with constrain(pipe, TARGET, guide=True):
        guided = first_inputs()
    assert len(guided) == len(plain) + 3
    assert torch.equal(guided[0], plain[0])
    assert torch.equal(guided[1], plain[0])  # the source and the noise are drawn alike again
    assert not torch.equal(guided[2], plain[0])


class Recorder(ModelMixin):
    """It keeps its inputs."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, x):
        self.seen.append(x := torch.stack(list(x)).clone())
        return torch.zeros_like(x)


class Holder(OwnPipeline):
    """`hold(noise)` is kept in an attribute, and `feed` makes the denoiser's input of it."""

    @torch.no_grad()
    def __call__(self, hold, feed, steps=2):
        self.scheduler.set_timesteps(sigmas=np.linspace(1, 1 / steps, steps))
        self.state = SimpleNamespace(x=hold(NOISE.expand(2, -1, -1, -1).clone()))
        for t in self.scheduler.timesteps:
            given = feed(torch.as_tensor(self.state.x))
            for _ in range(2):
                self.transformer(given)
            x = torch.as_tensor(self.state.x).float()
            self.state.x = self.scheduler.step(x / (t / 1000), t, x)[0]
        return ((self.state.x / 2 + 0.5).clamp(0, 1),)


NOISE = torch.randn(1, 3, 32, 32, generator=seeded(3))


@pytest.fixture
def stepped(monkeypatch):
    """The (sample, model output) of each call of the stock step."""
    calls, stock = [], StepCall.take_stock_step

    def step(call):
        calls.append((call.sample.clone(), call.arguments["model_output"].clone()))
        return stock(call)

    monkeypatch.setattr(StepCall, "take_stock_step", step)
    return calls


def first_inputs(hold=lambda x: x, feed=lambda x: x, target=TARGET, **more):
    pipe = Holder(Recorder(), FlowMatchEulerDiscreteScheduler())
    with constrain(pipe, target):
        pipe(hold, feed, **more)
    return pipe.transformer.seen


def inferred(x):
    with torch.inference_mode():
        return x.clone()


HOLDS = {
    "expanded": lambda x: x[:1].expand_as(x),
    "inference": inferred,
    "view": lambda x: torch.cat([x, x], 3)[..., :32],
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "numpy": lambda x: torch.from_numpy(x.numpy()),
    "double": torch.Tensor.double,
    "half": torch.Tensor.half,
}
OTHER = torch.rand(2, 3, 32, 32, generator=seeded(4))
FEEDS = {
    "scaled": lambda x: x / 14,
    "repeated": lambda x: torch.cat([x] * 3),
    "channels after": lambda x: torch.cat([x, OTHER], 1),
    "channels before": lambda x: torch.cat([OTHER, x], 1),
    "tokens": lambda x: torch.cat([x, OTHER], 2),
    "list": lambda x: [*torch.cat([x, x]).unsqueeze(2)],
}


@pytest.mark.parametrize("name", HOLDS)
@may_be_forced
def test_the_start_is_moved_alike_however_it_is_held_and_never_in_place(name, stepped, monkeypatch):
    moved, held = first_inputs()[0], HOLDS[name](NOISE.repeat(2, 1, 1, 1))
    assert (moved - NOISE).std() > 0.02
    stepped.clear()

    def forward(self, x, stock=Recorder.forward):
        assert np.allclose(memory, NOISE, atol=2e-3)
        return stock(self, x)

    memory = held.numpy()
    monkeypatch.setattr(Recorder, "forward", forward)
    seen = first_inputs(lambda _: held)
    for found in (*seen[:2], *stepped[0]):
        assert torch.allclose(found.float(), moved, atol=5e-3)
    assert held.is_inference() or held._version == 0


@pytest.mark.parametrize("name", FEEDS)
@may_be_forced
def test_each_call_before_the_step_gets_its_input_as_if_made_of_the_moved_start(name, stepped):
    seen, (sample, output) = first_inputs(feed=FEEDS[name]), stepped[0]
    assert (sample - NOISE).std() > 0.02
    assert torch.equal(output, sample)
    for found in seen[:2]:
        assert torch.allclose(found, torch.stack([*FEEDS[name](sample)]), atol=1e-5)


@may_be_forced
def test_a_start_that_cannot_be_reached_is_stepped_with_its_own_model_output(stepped):
    first_inputs(feed=lambda x: x.flip(3))
    assert all(torch.equal(x, NOISE.expand_as(x)) for x in stepped[0])


@may_be_forced
def test_each_image_is_moved_in_units_of_its_own_noise():
    scales = torch.tensor([1.0, 7.0]).view(2, 1, 1, 1)
    assert torch.allclose(
        first_inputs(lambda x: x * scales)[0] / scales, first_inputs()[0], atol=1e-5
    )


@may_be_forced
def test_the_first_call_is_left_alone_in_a_long_run_and_within_the_band():
    assert torch.equal(first_inputs(steps=9)[0][:1], NOISE)
    assert torch.equal(first_inputs(target=NEVER)[0][:1], NOISE)


@may_be_forced
def test_a_controlnet_and_the_unet_get_the_same_start(stepped):
    pipe, arguments = tiny.build("sd")
    control = diffusers.ControlNetModel.from_unet(
        pipe.unet, conditioning_embedding_out_channels=(8, 8)
    )
    pipe = quiet(diffusers.StableDiffusionControlNetPipeline.from_pipe(pipe, controlnet=control))
    calls = watched(control), watched(pipe.unet)
    arguments |= {"image": OTHER[:1], "guess_mode": True, "num_inference_steps": 1}
    pipe(**arguments, generator=seeded())
    with constrain(pipe, TARGET):
        pipe(**arguments, generator=seeded())
    (plain, _), (moved, _) = calls[0]
    assert (moved - plain).std() > 0.01
    assert torch.allclose(calls[1][1][0], torch.cat([moved, moved]), atol=1e-5)
    assert torch.allclose(stepped[0][0], moved, atol=1e-5)


@pytest.mark.parametrize("name", ["dit", "animatediff", "modular_sdxl", "kandinsky5"])
@may_be_forced
def test_pipelines_that_hold_their_start_in_other_ways(name, stepped):
    source = builds if name in builds.BUILDS else tiny
    if source is builds and not hasattr(diffusers, builds.BUILDS[name].needs):
        pytest.skip("not in this release of diffusers")
    pipe, arguments = source.build(name)
    calls, found = watched(getattr(pipe, "unet", None) or pipe.transformer), []
    for target in (NEVER, TARGET):
        calls.clear(), stepped.clear()
        with constrain(pipe, target):
            pipe(**arguments | {"num_inference_steps": 2, "generator": seeded()})
        found.append((calls[0][0], stepped[0][0]))
    seen, taken = ((new - old).norm() / old.norm() for old, new in zip(*found, strict=True))
    assert 0 < seen.item() == pytest.approx(taken.item(), rel=1e-3)


@may_be_forced
def test_guide_encodes_the_prompt_once():
    pipe, sample, _ = few_steps("flux")
    stock, encoded = pipe.encode_prompt, []
    pipe.encode_prompt = own = lambda **given: encoded.append(1) or stock(**given)
    with constrain(pipe, TARGET, guide=True):
        sample()
    assert (encoded, pipe.encode_prompt) == ([1], own)


@may_be_forced
def test_in_a_long_run_guide_checkpoints_and_restores_and_calls_the_denoiser_no_more():
    pipe, arguments = tiny.build("sd")
    seen = []
    pipe.unet.register_forward_pre_hook(
        lambda unet, _: seen.append((torch.is_grad_enabled(), unet.is_gradient_checkpointing))
    )
    with constrain(pipe, TARGET, guide=True):
        assert worst_block(pipe(**arguments | {"num_inference_steps": 9}).images, TARGET) <= 1
    assert seen == [(False, False)] + [(True, True)] * 3 + [(False, False)] * 6
    assert all(weight.grad is None for weight in pipe.unet.parameters())


@pytest.mark.parametrize("cause", ["inference_mode", "no gradient"])
def test_in_a_long_run_guide_says_where_it_cannot_work_and_goes_on(cause):
    pipe = gaussian_pipeline()

    def sample(**options):
        with constrain(pipe, TARGET, **options), torch.inference_mode(cause == "inference_mode"):
            return pipe(1, seeded(), 10, "np").images

    if cause == "no gradient":
        pipe.unet.forward = torch.no_grad()(pipe.unet.forward)
    with pytest.warns(VDeltaWarning, match=f"guide=True cannot work here: .*{cause}.*goes on"):
        assert np.array_equal(sample(guide=True), sample())


@pytest.mark.skipif(not hasattr(diffusers, "FirstBlockCacheConfig"), reason="no such cache yet")
@pytest.mark.parametrize("steps", [2, 9])
@may_be_forced
def test_guide_warns_of_a_cache_and_goes_on(steps):
    pipe, sample, _ = few_steps("flux")
    pipe.transformer.enable_cache(diffusers.FirstBlockCacheConfig(threshold=0.2))
    with constrain(pipe, TARGET, guide=True), pytest.warns(VDeltaWarning, match="disable_cache"):
        assert worst_block(sample(num_inference_steps=steps), TARGET) <= 1


@pytest.mark.parametrize(("steps", "wraps"), [(2, False), (10, False), (10, True)])
def test_an_interrupt_in_the_denoiser_leaves_all_as_it_was(steps, wraps):
    pipe, sample, calls = few_steps("sd")

    def interrupt(*_):
        if len(calls) == 2:
            raise KeyboardInterrupt

    def state():
        hooks = [len(m._forward_pre_hooks) for m in (pipe.unet, pipe.vae.decoder)]
        return pipe.unet.is_gradient_checkpointing, torch.is_grad_enabled(), hooks, {*vars(pipe)}

    sample()
    pipe.unet.conv_out.register_forward_hook(interrupt)
    before = state()
    with pytest.raises(KeyboardInterrupt):
        if wraps:
            pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET, vae=pipe.vae, guide=True)
            sample(num_inference_steps=steps)
        with constrain(pipe, TARGET, guide=True):
            sample(num_inference_steps=steps)
    assert state() == before


@may_be_forced
def test_a_guided_pipeline_can_be_told_to_stop_early():
    pipe, sample, _ = few_steps("sd")

    def stop(pipe, step, timestep, tensors):
        pipe._interrupt = True
        return tensors

    with constrain(pipe, TARGET, guide=True):
        assert worst_block(sample(num_inference_steps=10, callback_on_step_end=stop), TARGET) <= 1
    assert not pipe.unet.is_gradient_checkpointing
