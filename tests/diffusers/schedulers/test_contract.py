"""Every scheduler that diffusers exports either keeps the contract or is refused."""

import copy
import inspect
import pickle
import warnings

import diffusers
import pytest
import torch

from benchmarks.fashion import seam_ratio
from diffusers_vdelta import BlockTarget, VDeltaScheduler, describe_scheduler, measure
from diffusers_vdelta._diffusers.step import Reader
from tests.diffusers.schedulers.drivers import step_of, takes
from tests.diffusers.schedulers.loop import (
    EVERY,
    OTHERS,
    STEPS,
    SUPPORTED,
    TARGET,
    assert_in_band,
    build,
    configurations,
    images_of,
    run,
)
from tests.support import picture, prediction, seeded, worst_block

pytestmark = [
    pytest.mark.filterwarnings("ignore:Should have t.*:UserWarning"),  # torchsde, on stock steps
    pytest.mark.filterwarnings("ignore:The picture was mostly forced"),
]
CONFIGURATIONS = list(configurations(EVERY))
TRUTH = 2 * picture(8) - 1
NOISY = ("DDPM", "CM", "TCD", "Anc", "SA", "SDE", "Sde", "Cosine", "XDPM", "UnCLIP", "RePaint")


def needs(name):
    return pytest.mark.skipif(name not in EVERY, reason="not in this release of diffusers")


def tensors(output):
    values = output if isinstance(output, tuple) else output.to_tuple()
    return [value for value in values if isinstance(value, torch.Tensor)]


@pytest.fixture
def steps_read(monkeypatch):
    """Every `Step` that a run has read."""
    steps, read = [], Reader.read
    monkeypatch.setattr(Reader, "read", lambda *args: steps.append(read(*args)) or steps[-1])
    return steps


@pytest.mark.parametrize(("name", "config"), CONFIGURATIONS)
def test_observing_reads_the_truth_and_changes_no_bit(name, config, steps_read):
    seen = []

    def denoise(x, alpha, sigma):
        seen.append((float(alpha), float(sigma)))
        return TRUTH.expand_as(x)

    stock, exact = build(name, **config), BlockTarget.from_image(picture(8), (8, 8), 0, "each")
    observer = VDeltaScheduler.wrap(stock, exact, mode="observe")  # a block for every pixel
    outputs = run(name, observer, denoise, size=8, steps=5)
    if name == "KarrasVe":
        del seen[1::2]  # its `step_correct`
    given = [float(level) for step in steps_read for level in (step.alpha, step.sigma)]
    assert given == pytest.approx([level for pair in seen for level in pair], rel=2e-3, abs=2e-3)
    if name != "RePaint":  # which adds noise between steps
        after = [float(x) for step in steps_read for x in (step.alpha_next, step.sigma_next)]
        assert after == pytest.approx([*given[2:], 1, 0], rel=2e-3, abs=2e-3)
    assert [step.remaining for step in steps_read] == list(range(len(outputs)))[::-1]
    assert len(observer.log) == 4 * len(outputs)
    assert max(row["E_block_before"] for row in observer.log.rows[:-4]) < 2e-3
    for ours, theirs in zip(outputs, run(name, stock, denoise, size=8, steps=5), strict=True):
        assert all(torch.equal(*pair) for pair in zip(tensors(ours), tensors(theirs), strict=True))


@pytest.mark.parametrize(("name", "config"), CONFIGURATIONS)
def test_ends_in_the_band_without_seams(name, config):
    scheduler = VDeltaScheduler.wrap(build(name, **config), TARGET)
    outputs = run(name, scheduler, steps=6)
    assert_in_band(outputs)
    assert 0.85 < seam_ratio(images_of(outputs)) < 1.1
    assert all(row["V_delta_after"] == 0 for row in scheduler.log)


@pytest.mark.parametrize(
    "name", [n for n in EVERY if not any(word in n for word in (*NOISY, "Decoder"))]
)
@pytest.mark.parametrize("step", [2, 3])
def test_a_change_is_kept_whole_by_later_steps(name, step):
    """Under a model that always sees the same noise, x̂_0 stays wherever a step has put it."""
    noise = torch.randn(4, 3, 32, 32, generator=seeded())

    def denoise(x, alpha, sigma):
        return (x - sigma * noise) / (alpha + 1e-9)

    stock = build(name)
    if "clip_sample" in stock.config:
        stock.register_to_config(clip_sample=False)
    target = BlockTarget.from_image(0.4 + picture() / 5, delta=0.001)
    scheduler = VDeltaScheduler.wrap(stock, target, steps=(step, step + 1), renoise=0)
    start = 0 if name in ("PNDM", "LMSDiscrete", "Helios", "HeliosDMD") else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the last step is left out
        run(name, scheduler, denoise, start=start, steps=8)
    worst = [row["max_deviation_before"] for row in scheduler.log if row["image"] == 0]
    assert worst[step] > 4 * target.delta
    assert max(worst[step + 1 : -1]) < 1.2 * target.delta


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(name, dtype):
    stock = build(name)
    outputs = run(name, VDeltaScheduler.wrap(stock, TARGET), dtype=dtype, steps=4)
    assert outputs[-1][0].dtype == run(name, stock, dtype=dtype, size=4, steps=4)[-1][0].dtype
    assert_in_band(outputs)


@pytest.mark.parametrize(
    "name",
    [n for n in EVERY if n not in ("Helios", "ConsistencyDecoder")],  # they cannot
)
def test_starts_mid_schedule(name):
    stock = build(name, **({"skip_prk_steps": True} if name == "PNDM" else {}))
    scheduler = VDeltaScheduler.wrap(stock, TARGET)
    outputs = run(name, scheduler, start=2, steps=6)
    assert_in_band(outputs)
    assert len(scheduler.log) == 4 * len(outputs)


@pytest.mark.parametrize("name", EVERY)
def test_looks_like_the_stock_class(name, tmp_path):
    def last(scheduler, **more):
        torch.manual_seed(0)  # for the steps that take no generator
        return run(name, scheduler, size=8, steps=4 if name == "PNDM" else 3, **more)[-1]

    stock = build(name)
    scheduler = VDeltaScheduler.wrap(stock, TARGET, renoise=0)
    assert isinstance(scheduler, type(stock))
    assert isinstance(scheduler, VDeltaScheduler)
    assert type(scheduler.unwrap()) is type(stock)
    assert scheduler.config == stock.config == scheduler.unwrap().config
    assert set(scheduler.compatibles) == set(stock.compatibles)
    assert {n for n in set(dir(scheduler)) - set(dir(stock)) if n[0] != "_"} == {
        "log",
        "unwrap",
        "wrap",
    }
    assert inspect.signature(step_of(scheduler)) == inspect.signature(step_of(stock))
    assert inspect.signature(scheduler.set_timesteps) == inspect.signature(stock.set_timesteps)

    theirs, ours = last(stock), last(scheduler)
    assert (type(ours), len(ours)) == (type(theirs), len(theirs))
    assert isinstance(ours, tuple) or list(ours) == list(theirs)
    if takes(stock, "return_dict"):
        as_tuple = last(scheduler, return_dict=False)
        assert type(as_tuple) is tuple
        assert len(as_tuple) == len(last(stock, return_dict=False))
        assert torch.equal(as_tuple[0], ours[0])

    scheduler.save_pretrained(tmp_path)
    twins = [copy.deepcopy(scheduler), type(scheduler).from_pretrained(tmp_path)]
    if name != "SASolver" and not hasattr(stock, "noise_sampler"):  # stock ones hold a lambda
        twins.append(pickle.loads(pickle.dumps(scheduler)))
    for twin in twins:
        assert type(twin) is type(scheduler)
        assert torch.equal(last(twin)[0], ours[0])


@pytest.mark.parametrize("name", SUPPORTED)
def test_never_reads_the_device(name):
    """A tensor on `meta` has no values, so any wait for one raises."""
    scheduler = VDeltaScheduler.wrap(build(name), TARGET)
    scheduler.set_timesteps(4)
    x = torch.empty(2, 3, 16, 16, device="meta")
    for t in scheduler.timesteps[:2]:
        if hasattr(scheduler, "scale_model_input"):
            scheduler.scale_model_input(x, t)
        if name in ("SASolver", "UniPCMultistep") and len(scheduler.log):
            break  # their stock correctors read coefficients from the device
        x = scheduler.step(torch.empty_like(x), t, x)[0]
    assert x.is_meta
    assert len(scheduler.log) >= 2


@pytest.mark.parametrize("name", OTHERS)
def test_the_others_are_refused_with_a_reason(name):
    cls = getattr(diffusers.schedulers, name)
    if "dummy" in cls.__module__:
        pytest.skip("needs an optional package")
    with pytest.raises(TypeError, match=f"{name} cannot be wrapped: .* Use a supported"):
        VDeltaScheduler.wrap(object.__new__(cls), TARGET)  # some constructors need arguments


@needs("FlowMatchLCM")
def test_flow_match_lcm_with_inverted_sigmas_is_refused():
    with pytest.raises(ValueError, match="invert_sigmas"):
        VDeltaScheduler.wrap(diffusers.FlowMatchLCMScheduler(invert_sigmas=True), TARGET)


@needs("FlowMatchLCM")
def test_flow_match_lcm_may_upscale_within_a_run():
    stock = diffusers.FlowMatchLCMScheduler(scale_factors=[1] * 4 + [2] * (STEPS - 5))
    outputs = run("FlowMatchLCM", VDeltaScheduler.wrap(stock, TARGET), size=16)
    assert outputs[-1][0].shape[2:] == (32, 32)
    assert_in_band(outputs)


def test_repaint_takes_the_known_part_for_its_clean_estimate(steps_read):
    scheduler = VDeltaScheduler.wrap(build("RePaint"), TARGET)
    scheduler.set_timesteps(4)
    x, known = torch.randn(1, 3, 8, 8, generator=seeded()), torch.ones(8, 8).tril()
    scheduler.step(x, scheduler.timesteps[0], x, TRUTH, known)
    assert torch.equal(steps_read[0].clean * known, TRUTH * known)


@needs("Helios")
def test_only_the_last_stage_of_a_pyramid_ends_without_noise(steps_read):
    scheduler = VDeltaScheduler.wrap(diffusers.HeliosScheduler(), TARGET, mode="observe")
    noise = torch.randn(TRUTH.shape, generator=seeded())
    for stage in range(3):
        scheduler.set_timesteps(2, stage)
        start, end = scheduler.start_sigmas[stage], scheduler.end_sigmas[stage]
        x = torch.lerp(TRUTH, noise, start)
        for t in scheduler.timesteps:
            x = scheduler.step((start - end) * (noise - TRUTH), t, x)[0]
            assert torch.allclose(steps_read[-1].clean, TRUTH, atol=0.02)
        assert float(steps_read[-1].sigma_next) == pytest.approx(end)
    assert [step.remaining for step in steps_read] == [5, 4, 3, 2, 1, 0]


@needs("FlowMapEulerDiscrete")
def test_a_flow_map_may_jump_off_its_schedule(steps_read):
    scheduler = VDeltaScheduler.wrap(build("FlowMapEulerDiscrete"), TARGET)
    scheduler.set_timesteps(4)
    x = torch.randn(TRUTH.shape, generator=seeded())
    for t, r in ((1000.0, 130.0), (130.0, 0.0)):
        x = scheduler.step((x - TRUTH) / (t / 1000), torch.tensor(t), x, torch.tensor(r))[0]
    assert [float(step.sigma_next) for step in steps_read] == pytest.approx([0.13, 0])
    assert worst_block(x / 2 + 0.5, TARGET) <= 1


@pytest.mark.skipif(
    not takes(diffusers.FlowMatchEulerDiscreteScheduler, "per_token_timesteps"),
    reason="not in this release of diffusers",
)
def test_each_token_may_have_its_own_timestep():
    """As in LTX's condition pipeline, which negates the model's output."""
    scheduler, reader = diffusers.FlowMatchEulerDiscreteScheduler(), Reader()
    scheduler.set_timesteps(4)
    truth, noise = torch.randn(2, 1, 3, 8, generator=seeded())
    strength = torch.tensor([[1, 0.5, 0]])
    for t in scheduler.timesteps[:-1]:
        own = torch.minimum(t, 1000 * (1 - strength))
        x = torch.lerp(truth, noise, own[..., None] / 1000)
        out = truth - noise
        result = scheduler.step(out, t, x, per_token_timesteps=own)[0]
        given = {"model_output": out, "timestep": t, "sample": x, "per_token_timesteps": own}
        step = reader.read(scheduler, given)
        assert torch.allclose(step.clean, truth, atol=1e-4)
        assert torch.allclose(step.alpha_next * truth + step.sigma_next * noise, result, atol=1e-4)


class Homemade(diffusers.SchedulerMixin, diffusers.ConfigMixin):
    """Euler steps of a flow, with no sigmas and no count of its steps."""

    @diffusers.configuration_utils.register_to_config
    def __init__(self):
        self.timesteps = None

    def set_timesteps(self, steps):
        self.timesteps = torch.linspace(1, 1 / steps, steps)

    def step(self, velocity, t, x):
        return x - velocity / len(self.timesteps), "a note"


def on_a_line(scheduler, i):
    return 1 - scheduler.timesteps[i], scheduler.timesteps[i]


@pytest.mark.parametrize("kind", ["flow_prediction", lambda s, x, v, alpha, sigma: x - sigma * v])
def test_an_author_describes_a_scheduler(kind):
    cls = type("Mine", (Homemade,), {})
    with pytest.raises(TypeError, match="describe_scheduler"):
        VDeltaScheduler.wrap(cls(), TARGET)
    describe_scheduler(cls, levels=on_a_line, prediction=kind)
    scheduler = VDeltaScheduler.wrap(cls(), TARGET, renoise=0)
    scheduler.set_timesteps(4)
    x, truth = torch.randn(1, 3, 32, 32, generator=seeded()), picture(seed=1)
    for t in scheduler.timesteps:
        x, note = scheduler.step(prediction("flow_prediction", x, 2 * truth - 1, 1 - t, t), t, x)
    assert note == "a note"
    assert worst_block(x / 2 + 0.5, TARGET) <= 1
    expected = measure(truth, TARGET).E_block.item()
    assert [r["E_block_before"] for r in scheduler.log][:3] == pytest.approx([expected] * 3, 1e-3)


def test_a_copy_of_a_stock_scheduler_is_described_by_its_original():
    stock = diffusers.UniPCMultistepScheduler
    members = {name: value for name, value in vars(stock).items() if name != "__dict__"}
    copied = type("Copied", stock.__bases__, members)
    describe_scheduler(copied, like=stock)
    ours, theirs = (
        run("UniPCMultistep", VDeltaScheduler.wrap(cls(), TARGET, renoise=0), size=8, steps=4)
        for cls in (copied, stock)
    )
    assert torch.equal(ours[-1][0], theirs[-1][0])


@pytest.mark.parametrize(
    ("cls", "options", "cause"),
    [
        (Homemade(), {"levels": on_a_line}, "takes classes"),
        (Homemade, {}, "needs levels="),
        (Homemade, {"like": diffusers.DDIMInverseScheduler}, "towards noise"),
        (Homemade, {"levels": on_a_line, "prediction": "noise"}, "prediction must be"),
        (Homemade, {"levels": on_a_line, "remembers": True}, "remembers must be"),
    ],
    ids=range(5),
)
def test_a_bad_description(cls, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        describe_scheduler(cls, **options)
