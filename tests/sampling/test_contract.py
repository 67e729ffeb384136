"""Every scheduler that diffusers exports either keeps the contract or is refused."""

import copy
import inspect
import pickle
import warnings

import diffusers
import pytest
import torch

from benchmarks.seams import seam_ratio
from diffusers_vdelta import BlockTarget, VDeltaScheduler
from tests.support import gaussian_clean, picture, prediction, seeded, worst_block

EPSILON_V = ("epsilon", "v_prediction")
ALL = (*EPSILON_V, "sample")
BY_TIMESTEP = {
    "CogVideoXDDIM": ALL,
    "DDIM": ALL,
    "DDIMParallel": ALL,
    "DDPM": ALL,
    "DDPMParallel": ALL,
    "LCM": ALL,
    "PNDM": EPSILON_V,
    "TCD": ALL,
}
BY_SIGMA = dict.fromkeys(
    ["DEISMultistep", "DPMSolverMultistep", "DPMSolverSinglestep", "SASolver", "UniPCMultistep"],
    ALL,
)
EXPLODING = {
    "EulerAncestralDiscrete": EPSILON_V,
    "EulerDiscrete": ALL,
    "HeunDiscrete": ALL,
    "KDPM2AncestralDiscrete": EPSILON_V,
    "KDPM2Discrete": EPSILON_V,
    "LMSDiscrete": ALL,
}
EDM = dict.fromkeys(["EDMDPMSolverMultistep", "EDMEuler"], EPSILON_V)
FLOW = dict.fromkeys(["FlowMatchEulerDiscrete", "FlowMatchHeunDiscrete", "FlowMatchLCM"], ())
KINDS = {**BY_TIMESTEP, **BY_SIGMA, **EXPLODING, **EDM, **FLOW}
SUPPORTED = [name for name in KINDS if hasattr(diffusers, f"{name}Scheduler")]
OTHERS = [n for n in dir(diffusers) if n.endswith("Scheduler") and n[:-9] not in SUPPORTED]

V = {"prediction_type": "v_prediction"}
VARIANTS = [
    {"use_karras_sigmas": True},
    {"use_flow_sigmas": True, "prediction_type": "flow_prediction"},
    {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing", **V},
    {"thresholding": True},
    {"invert_sigmas": True},
    {"stochastic_sampling": True},
    {"skip_prk_steps": True, "steps_offset": 1},
    {"predict_x0": False, "final_sigmas_type": "sigma_min"},
    {"solver_order": 3},
]
TARGET = BlockTarget.from_image(picture(), delta=0.002)
STEPS = 10


def stock_class(name):
    return getattr(diffusers, f"{name}Scheduler")


def configurations():
    for name in SUPPORTED:
        accepted = inspect.signature(stock_class(name).__init__).parameters
        configs = [{"prediction_type": kind} for kind in KINDS[name]] or [{}]
        configs += [variant for variant in VARIANTS if variant.keys() <= accepted.keys()]
        if name == "FlowMatchLCM":
            configs.remove({"invert_sigmas": True})  # refused: the stock step ignores it
        if "DPMSolver" in name:
            configs.append({"algorithm_type": "sde-dpmsolver++"})
        if name == "DPMSolverMultistep":
            configs.append({"algorithm_type": "dpmsolver", "final_sigmas_type": "sigma_min"})
        for config in configs:
            label = "-".join([name, *(k if v is True else str(v) for k, v in config.items())])
            yield pytest.param(name, config, id=label)


def levels(name, scheduler, i, t):
    """(α, σ) of the sample that the model is given at the i-th call."""
    config = scheduler.config
    if name in BY_TIMESTEP:
        return scheduler.alphas_cumprod[t] ** 0.5, (1 - scheduler.alphas_cumprod[t]) ** 0.5
    if name in EXPLODING:
        scale = scheduler.scale_model_input(torch.ones((), dtype=torch.float64), t)
        return 1.0, (scale**-2 - 1).sqrt().float()
    s = scheduler.sigmas[i]
    if name in EDM:
        scheduler.scale_model_input(torch.ones(()), t)
        return 1.0, s
    if name in FLOW or config.get("use_flow_sigmas"):
        return (s, 1 - s) if config.get("invert_sigmas") else (1 - s, s)
    return (1 + s**2) ** -0.5, s * (1 + s**2) ** -0.5


def model_output(name, config, x, clean, alpha, sigma):
    if name in EDM:
        norm = sigma**2 + config.sigma_data**2
        out = (clean - config.sigma_data**2 / norm * x) * norm**0.5 / (sigma * config.sigma_data)
        return out if config.prediction_type == "epsilon" else -out
    if name in FLOW:
        out = prediction("flow_prediction", x, clean, alpha, sigma)
        return -out if config.get("invert_sigmas") else out
    return prediction(config.prediction_type, x, clean, alpha, sigma)


def run(name, scheduler, denoise=gaussian_clean, dtype=torch.float32, start=0, size=32, **more):
    """Sample as a pipeline does, and return the output of every step."""
    scheduler.set_timesteps(STEPS)
    if start and hasattr(scheduler, "set_begin_index"):
        scheduler.set_begin_index(start * scheduler.order)
    if "generator" in inspect.signature(scheduler.step).parameters:
        more["generator"] = seeded(1)
    x, outputs = None, []
    for i, t in list(enumerate(scheduler.timesteps))[start * scheduler.order :]:
        alpha, sigma = levels(name, scheduler, i, t)
        if x is None:
            x = (sigma * torch.randn(4, 3, size, size, generator=seeded())).to(dtype)
        clean = denoise(x.float(), alpha, sigma)
        out = model_output(name, scheduler.config, x.float(), clean, alpha, sigma)
        outputs.append(scheduler.step(out.to(dtype), t, x, **more))
        x = outputs[-1][0]
    return outputs


def images_of(outputs):
    return (outputs[-1][0] / 2 + 0.5).clamp(0, 1)


def assert_in_band(outputs):
    images = images_of(outputs)
    assert worst_block(images, TARGET) <= 1
    assert worst_block((images * 255).round(), TARGET) <= 1


@pytest.mark.parametrize(("name", "config"), list(configurations()))
def test_the_clean_estimate_is_the_truth(name, config):
    truth = picture(8)
    exact = BlockTarget.from_image(truth, (8, 8), 0, "each")  # a block for every pixel
    scheduler = VDeltaScheduler.wrap(stock_class(name)(**config), exact, mode="observe")
    outputs = run(name, scheduler, lambda x, *_: (2 * truth - 1).expand_as(x), size=8)
    rows = [row for row in scheduler.log if row["step"] < len(outputs) - 1]
    assert len(scheduler.log) == 4 * len(outputs)
    assert max(row["E_block_before"] for row in rows) < 2e-3


@pytest.mark.parametrize(("name", "config"), list(configurations()))
def test_ends_in_the_band_without_seams(name, config):
    stock = stock_class(name)(**config)
    scheduler = VDeltaScheduler.wrap(stock, TARGET)
    outputs = run(name, scheduler)
    assert_in_band(outputs)
    assert 0.85 < seam_ratio(images_of(outputs)) < 1.1
    assert all(row["V_delta_after"] == 0 for row in scheduler.log)


@pytest.mark.parametrize(
    "name", [n for n in SUPPORTED if not any(w in n for w in ("DDPM", "CM", "TCD", "Anc", "SA"))]
)
@pytest.mark.parametrize("step", [2, 3])
def test_a_change_is_kept_whole_by_later_steps(name, step):
    """Under a model that always sees the same noise, x̂_0 stays wherever a step has put it."""
    noise = torch.randn(4, 3, 32, 32, generator=seeded())

    def denoise(x, alpha, sigma):
        return (x - sigma * noise) / (alpha + 1e-9)

    stock = stock_class(name)()
    if "clip_sample" in stock.config:
        stock.register_to_config(clip_sample=False)
    target = BlockTarget.from_image(0.4 + picture() / 5, delta=0.001)
    scheduler = VDeltaScheduler.wrap(stock, target, steps=(step, step + 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the last step is left out
        run(name, scheduler, denoise, start=0 if name in ("PNDM", "LMSDiscrete") else 1)
    worst = [row["max_deviation_before"] for row in scheduler.log if row["image"] == 0]
    assert worst[step] > 4 * target.delta
    assert max(worst[step + 1 : -1]) < 1.2 * target.delta


@pytest.mark.parametrize(("name", "config"), list(configurations()))
def test_observing_changes_no_bit(name, config):
    stock = stock_class(name)(**config)
    observer = VDeltaScheduler.wrap(stock, TARGET, mode="observe")
    for ours, theirs in zip(run(name, observer, size=8), run(name, stock, size=8), strict=True):
        assert all(map(torch.equal, ours.to_tuple(), theirs.to_tuple()))


@pytest.mark.parametrize("name", SUPPORTED)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(name, dtype):
    stock = stock_class(name)()
    outputs = run(name, VDeltaScheduler.wrap(stock, TARGET), dtype=dtype)
    assert outputs[-1][0].dtype == run(name, stock, dtype=dtype, size=8)[-1][0].dtype
    assert_in_band(outputs)


@pytest.mark.parametrize("name", SUPPORTED)
def test_starts_mid_schedule(name):
    stock = stock_class(name)(**({"skip_prk_steps": True} if name == "PNDM" else {}))
    scheduler = VDeltaScheduler.wrap(stock, TARGET)
    outputs = run(name, scheduler, start=4)
    assert_in_band(outputs)
    assert len(scheduler.log) == 4 * len(outputs)


@pytest.mark.parametrize("name", SUPPORTED)
def test_looks_like_the_stock_class(name, tmp_path):
    stock = stock_class(name)()
    scheduler = VDeltaScheduler.wrap(stock, TARGET)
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
    for method in ("step", "set_timesteps"):
        assert inspect.signature(getattr(scheduler, method)) == inspect.signature(
            getattr(stock, method)
        )

    theirs, ours = run(name, stock, size=8)[-1], run(name, scheduler, size=8)[-1]
    assert (type(ours), list(ours)) == (type(theirs), list(theirs))
    as_tuple = run(name, scheduler, size=8, return_dict=False)[-1]
    assert type(as_tuple) is tuple
    assert len(as_tuple) == len(run(name, stock, size=8, return_dict=False)[-1])
    assert torch.equal(as_tuple[0], ours[0])

    scheduler.save_pretrained(tmp_path)
    twins = [copy.deepcopy(scheduler), type(scheduler).from_pretrained(tmp_path)]
    if name != "SASolver":  # the stock class holds a lambda, and cannot be pickled either
        twins.append(pickle.loads(pickle.dumps(scheduler)))
    for twin in twins:
        assert type(twin) is type(scheduler)
        assert torch.equal(run(name, twin, size=8)[-1][0], ours[0])


@pytest.mark.parametrize("name", SUPPORTED)
def test_never_reads_the_device(name):
    """A tensor on `meta` has no values, so any wait for one raises."""
    scheduler = VDeltaScheduler.wrap(stock_class(name)(), TARGET)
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
    cls = getattr(diffusers, name)
    if "dummy" in cls.__module__:
        pytest.skip("needs an optional package")
    with pytest.raises(TypeError, match=f"{name} cannot be wrapped: .* Use a supported"):
        VDeltaScheduler.wrap(object.__new__(cls), TARGET)  # some constructors need arguments


@pytest.mark.skipif("FlowMatchLCM" not in SUPPORTED, reason="not in this release of diffusers")
def test_flow_match_lcm_with_inverted_sigmas_is_refused():
    with pytest.raises(ValueError, match="invert_sigmas"):
        VDeltaScheduler.wrap(diffusers.FlowMatchLCMScheduler(invert_sigmas=True), TARGET)


@pytest.mark.skipif("FlowMatchLCM" not in SUPPORTED, reason="not in this release of diffusers")
def test_flow_match_lcm_may_upscale_within_a_run():
    stock = diffusers.FlowMatchLCMScheduler(scale_factors=[1] * 4 + [2] * (STEPS - 5))
    outputs = run("FlowMatchLCM", VDeltaScheduler.wrap(stock, TARGET), size=16)
    assert outputs[-1][0].shape[2:] == (32, 32)
    assert_in_band(outputs)
