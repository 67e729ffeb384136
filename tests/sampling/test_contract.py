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
from tests.sampling.loop import (
    OTHERS,
    STEPS,
    SUPPORTED,
    TARGET,
    assert_in_band,
    configurations,
    images_of,
    run,
    stock_class,
)
from tests.support import picture, seeded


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
