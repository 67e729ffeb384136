"""Every supported scheduler, and a sampling loop with its own account of their (α, σ)."""

import inspect
from functools import partial

import diffusers
import pytest
import torch

from diffusers_vdelta import BlockTarget
from tests.diffusers.schedulers.drivers import DRIVERS, Driver, takes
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
DRIVEN = [name for name in DRIVERS if hasattr(diffusers.schedulers, f"{name}Scheduler")]
EVERY = SUPPORTED + DRIVEN
OTHERS = [n for n in dir(diffusers.schedulers) if n.endswith("Scheduler") and n[:-9] not in EVERY]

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
    return getattr(diffusers.schedulers, f"{name}Scheduler")


def build(name, **config):
    if "KDPM2" in name:  # their constructors take a second for the usual thousand timesteps
        config = {"num_train_timesteps": 100, "beta_end": 0.12, **config}
    return stock_class(name)(**{**dict(DRIVERS.get(name, Driver).config), **config})


def configurations(names=SUPPORTED):
    for name in names:
        accepted = inspect.signature(stock_class(name).__init__).parameters
        configs = [{"prediction_type": kind} for kind in KINDS.get(name, ())] or [{}]
        configs += [variant for variant in VARIANTS if variant.keys() <= accepted.keys()]
        if name == "FlowMatchLCM":
            configs.remove({"invert_sigmas": True})  # refused: the stock step ignores it
        if "DPMSolver" in name:
            configs.append({"algorithm_type": "sde-dpmsolver++"})
        if name == "DPMSolverMultistep":
            configs.append({"algorithm_type": "dpmsolver", "final_sigmas_type": "sigma_min"})
        for config in DRIVERS[name].variants if name in DRIVERS else configs:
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


def _driver(name, scheduler, more):
    if name in DRIVERS:
        return DRIVERS[name](scheduler, more)
    driver = Driver(scheduler, more)
    driver.levels = partial(levels, name, scheduler)
    driver.output = partial(model_output, name, scheduler.config)
    return driver


def run(
    name,
    scheduler,
    denoise=gaussian_clean,
    dtype=torch.float32,
    start=0,
    size=32,
    steps=STEPS,
    **more,
):
    """Sample as a pipeline does, and return the output of every step."""

    def model(x, alpha, sigma):
        clean = denoise(x.float(), alpha, sigma)
        return driver.output(x.float(), clean, alpha, sigma).to(dtype)

    if takes(scheduler, "generator"):
        more["generator"] = seeded(1)
    driver, start = _driver(name, scheduler, more), start * getattr(scheduler, "order", 1)
    timesteps = list(enumerate(driver.schedule(steps)))[start:]
    if start and hasattr(scheduler, "set_begin_index"):
        scheduler.set_begin_index(start)
    noise = torch.randn(4, 3, size, size, generator=seeded())
    x, outputs = driver.start(noise, *timesteps[0]).to(dtype), []
    for i, t in timesteps:
        result = driver.call(model, i, t, x)
        if not isinstance(result, torch.Tensor):  # or else RePaint has gone back up
            outputs.append(result)
        x = result if isinstance(result, torch.Tensor) else result[0]
    return outputs


def images_of(outputs):
    return (outputs[-1][0] / 2 + 0.5).clamp(0, 1)


def assert_in_band(outputs):
    images = images_of(outputs)
    assert worst_block(images, TARGET) <= 1
    assert worst_block((images * 255).round(), TARGET) <= 1
