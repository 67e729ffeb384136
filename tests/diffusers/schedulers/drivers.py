"""Schedulers that want a loop or a model of their own, each called as its pipeline calls it."""

import inspect
import math

import torch

from tests.support import prediction

DRIVERS = {}


class Driver:
    """An ε model on cumulative alphas, and the usual call. Subclasses are named as schedulers."""

    def __init_subclass__(cls):
        DRIVERS[cls.__name__] = cls

    config = ()  # what the scheduler is built with
    variants = ({},)
    kind = "epsilon"

    def __init__(self, scheduler, more):
        self.s, self.more = scheduler, more

    def schedule(self, steps):
        self.s.set_timesteps(steps)
        return self.s.timesteps

    def levels(self, i, t):
        return self.s.alphas_cumprod[t] ** 0.5, (1 - self.s.alphas_cumprod[t]) ** 0.5

    def output(self, x, clean, alpha, sigma):
        return prediction(self.s.config.get("prediction_type", self.kind), x, clean, alpha, sigma)

    def step(self, out, i, t, x):
        return self.s.step(out, t, x, **self.more)

    def call(self, model, i, t, x):
        return self.step(model(x, *self.levels(i, t)), i, t, x)

    def start(self, noise, i, t):
        return self.levels(i, t)[1] * noise


class UnCLIP(Driver):
    variants = ({}, {"prediction_type": "sample"}, {"variance_type": "learned_range"})

    def step(self, out, i, t, x):
        if self.s.config.variance_type == "learned_range":
            out = torch.cat([out, torch.full_like(out, -0.5)], 1)
        later = self.s.timesteps[i + 1] if i + 1 < len(self.s.timesteps) else None
        return self.s.step(out, t, x, prev_timestep=later, **self.more)


class CogVideoXDPM(Driver):
    variants = (
        {},
        {
            "prediction_type": "v_prediction",
            "rescale_betas_zero_snr": True,
            "timestep_spacing": "trailing",
        },
    )
    old = None

    def step(self, out, i, t, x):
        back = self.s.timesteps[i - 1] if self.old is not None else None
        result = self.s.step(out, self.old, t, back, x, **self.more)
        self.old = result[1]
        return result


class RePaint(Driver):
    def schedule(self, steps):
        self.s.set_timesteps(steps, jump_length=2, jump_n_sample=2)
        self.last = self.s.timesteps[0] + 1
        return self.s.timesteps

    def call(self, model, i, t, x):
        last, self.last = self.last, t
        if t >= last:
            return self.s.undo_step(x, last, self.more["generator"])
        return super().call(model, i, t, x)

    def step(self, out, i, t, x):
        return self.s.step(out, t, x, torch.zeros_like(x), torch.zeros_like(x), **self.more)


class DDPMWuerstchen(Driver):
    variants = ({}, {"scaler": 1.5})

    def schedule(self, steps):
        return super().schedule(steps)[:-1]

    def levels(self, i, t):
        alpha_bar = self.s._alpha_cumprod(t, "cpu")[0]
        return alpha_bar**0.5, (1 - alpha_bar) ** 0.5

    def step(self, out, i, t, x):
        return self.s.step(out, t.expand(len(x)).to(x.dtype), x, **self.more)


class IPNDM(Driver):
    kind = "v_prediction"

    def levels(self, i, t):
        return torch.cos(t * math.pi / 2).clamp_min(0), torch.sin(t * math.pi / 2)


class SCM(Driver):
    def schedule(self, steps):
        self.s.set_timesteps(steps, intermediate_timesteps=None)
        self.s.set_begin_index(0)
        return self.s.timesteps[:-1]

    def levels(self, i, t):
        return t.cos(), 0.5 * t.sin()

    def output(self, x, clean, alpha, sigma):
        return (alpha * x - clean) / (2 * sigma)

    def step(self, out, i, t, x):
        return self.s.step(out, t.expand(len(x)), x, **self.more)


class CMStochasticIterative(Driver):
    def levels(self, i, t):
        self.s.scale_model_input(torch.ones(()), t)
        return 1.0, (t / 250).exp().float()

    def output(self, x, clean, alpha, sigma):
        skip, out = self.s.get_scalings_for_boundary_condition(sigma)
        return (clean - skip * x) / out


class ConsistencyDecoder(Driver):
    def schedule(self, steps):
        return super().schedule(2)

    def levels(self, i, t):
        self.t = t
        return self.s.sqrt_alphas_cumprod[t], self.s.sqrt_one_minus_alphas_cumprod[t]

    def output(self, x, clean, alpha, sigma):
        return (clean - self.s.c_skip[self.t] * x) / self.s.c_out[self.t]


class DPMSolverSDE(Driver):
    config = (("noise_sampler_seed", 0),)
    variants = ({}, {"prediction_type": "v_prediction", "use_karras_sigmas": True})

    def levels(self, i, t):
        scale = self.s.scale_model_input(torch.ones((), dtype=torch.float64), t)
        return 1.0, (scale**-2 - 1).sqrt().float()


class CosineDPMSolverMultistep(Driver):
    config = (("sigma_max", 50), ("sigma_min", 0.02))

    def levels(self, i, t):
        return 1.0, self.s.sigmas[i]

    def output(self, x, clean, alpha, sigma):
        return prediction("v_prediction", x, clean, alpha, sigma)  # EDM's, at sigma_data = 1


class LTXEulerAncestralRF(Driver):
    variants = ({}, {"eta": 0.0})
    kind = "flow_prediction"

    def schedule(self, steps):
        self.s.set_timesteps(sigmas=torch.linspace(1, 0, steps + 1))
        return self.s.timesteps[:-1]

    def levels(self, i, t):
        return 1 - t.float() / 1000, t.float() / 1000


class FlowMapEulerDiscrete(Driver):
    variants = ({}, {"shift": 3.0})
    kind, levels = "flow_prediction", LTXEulerAncestralRF.levels


class Piflow(Driver):
    config = (("n_grid", 2), ("num_policy_substeps", 4))
    kind, levels = "flow_prediction", LTXEulerAncestralRF.levels

    def step(self, out, i, t, x):
        return super().step(torch.cat([out, out], -1), i, t, x)


class MiniMaxH3(Driver):
    config = (("shift", 2.0),)
    variants = ({}, {"stochastic_sampling": True}, {"euler_update_form": "velocity"})

    def levels(self, i, t):
        return t, 1 - t

    def output(self, x, clean, alpha, sigma):
        return (clean - x) / sigma


class Helios(Driver):
    config = (("stages", 1),)
    variants = ({}, {"scheduler_type": "euler"})
    levels = LTXEulerAncestralRF.levels


class HeliosDMD(Driver):
    config = (("stages", 1),)
    levels, noise = LTXEulerAncestralRF.levels, None

    def step(self, out, i, t, x):
        s = self.s
        self.noise = x if self.noise is None else self.noise
        video = [tensor[:, :, None] for tensor in (out, x, self.noise)]
        result = s.step(
            video[0], t, video[1], None, True, i, video[2], s.sigmas, s.timesteps, s.timesteps
        )
        return (result[0][:, :, 0],)


class KarrasVe(Driver):
    config = (("sigma_max", 5), ("sigma_min", 0.1), ("s_churn", 0))

    def levels(self, i, t):
        return 1.0, self.s.schedule[t]

    def output(self, x, clean, alpha, sigma):
        return (clean - x) / sigma

    def call(self, model, i, t, x):
        sigma, then = self.s.schedule[t], self.s.schedule[t - 1] if t else 0
        result = self.s.step(model(x, 1.0, sigma), sigma, then, x, **self.more)
        if t:
            out = model(result[0], 1.0, then)
            return self.s.step_correct(out, sigma, then, x, result[0], result[1], **self.more)
        return result


class ScoreSdeVe(Driver):
    """Its images are in [0, 1]. The loop's are in [-1, 1], and end on the last mean."""

    config = (("sigma_max", 2.0), ("num_train_timesteps", 10))

    def schedule(self, steps):
        self.s.set_timesteps(steps)
        self.s.set_sigmas(steps)
        return self.s.timesteps

    def levels(self, i, t):
        return 1.0, 2 * self.s.sigmas[i]

    def output(self, x, clean, alpha, sigma):
        return 2 * (clean - x) / sigma**2

    def step(self, out, i, t, x):
        result = self.s.step_pred(out, t, x / 2 + 0.5, **self.more)
        return (2 * result[i == len(self.s.timesteps) - 1] - 1,)


class ScoreSdeVp(Driver):
    config = (("beta_max", 5),)

    def levels(self, i, t):
        alpha = torch.exp(-0.25 * t**2 * (5 - 0.1) - 0.5 * t * 0.1)
        return alpha, (1 - alpha**2) ** 0.5

    def step(self, out, i, t, x):
        result = self.s.step_pred(out, x, t, self.more["generator"])
        return (result[i == len(self.s.timesteps) - 1],)


def step_of(scheduler):
    return getattr(scheduler, "step", None) or scheduler.step_pred


def takes(scheduler, name):
    return name in inspect.signature(step_of(scheduler)).parameters
