"""Speed and memory, each as a ratio within this run.

python -m benchmarks.speed                                the parts of a step, on the CPU
python -m benchmarks.speed --device cuda [--model NAME]   a whole run, beside the stock pipeline
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import diffusers
import numpy as np
import torch
from diffusers import DDPMScheduler, UNet2DModel
from torch import Tensor
from torch.profiler import profile

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, constrain, project

from .operations import count_operations

_COUNTED = (
    "FlowMatchEulerDiscrete",
    "EulerDiscrete",
    "DDIM",
    "DDPM",
    "DPMSolverMultistep",
    "UniPCMultistep",
)


def medians(*functions: Callable[[], object], repeats: int = 31) -> list[float]:
    """The median CPU time of each function. They take turns, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, own in zip(functions, times, strict=True):
            start = time.process_time()
            function()
            own.append(time.process_time() - start)
    return [statistics.median(own[1:]) for own in times]


def target_of(grid: int, delta: float | None = None) -> BlockTarget:
    return BlockTarget.from_masses(0.5 + torch.rand(grid, grid), delta, brightness=0.4)


def numpy_loop(images: np.ndarray, w_ref: np.ndarray, delta: float) -> np.ndarray:
    """Π_δ the plain way: a loop over images and blocks, with 50 bisections for τ."""
    out, side = np.empty_like(images), images.shape[-1] // len(w_ref)
    cells = [
        np.s_[i * side : (i + 1) * side, j * side : (j + 1) * side]
        for i, j in np.ndindex(w_ref.shape)
    ]
    lower, upper = w_ref.flatten() - delta, w_ref.flatten() + delta
    for image, result in zip(images[:, 0], out[:, 0], strict=True):
        w = np.array([image[cell].sum() for cell in cells])
        w /= w.sum()
        low, high = 1e-6, 1e6
        for _ in range(50):
            tau = (low * high) ** 0.5
            low, high = (tau, high) if np.clip(w / tau, lower, upper).sum() > 1 else (low, tau)
        for cell, gain in zip(cells, np.clip(w / tau, lower, upper) / w, strict=True):
            result[cell] = image[cell] * gain
    return out


def against_the_loop(p: Tensor, target: BlockTarget) -> None:
    """Any projection reads the images for their sums, and then writes a copy: that is the limit."""
    arguments = p.numpy(), target.w_ref.numpy(), target.delta
    np.testing.assert_allclose(project(p, target), numpy_loop(*arguments), atol=1e-4)
    (loop,) = medians(lambda: numpy_loop(*arguments), repeats=15)
    ours, floor = medians(lambda: project(p, target), lambda: (p.sum(), p.clone()))
    print(
        f"project, 64 × 128², {p.dtype}: {loop / ours:.1f}× the NumPy loop's speed "
        f"({ours * 1e3:.2f} ms); a bare sum and copy, {loop / floor:.1f}×"
    )


def projection() -> None:
    for dtype in (torch.float64, torch.float32):
        against_the_loop(torch.rand(64, 1, 128, 128, dtype=dtype), target_of(4))
    p, target = torch.rand(1, 1, 1024, 1024), target_of(8)
    floor, ours = medians(lambda: p * p.sum(), lambda: project(p, target), repeats=301)
    print(f"project, 1024², 8×8: {ours / floor:.2f}× a sum and a multiply ({ours * 1e3:.2f} ms)")
    strips, gain = p.view(8, 128, 1024), torch.rand(8, 1, 1024)

    def passes() -> object:  # the check for negative values, the block sums and the scaling
        return p.amin().item(), strips.sum(1).view(64, 128).sum(1), strips * gain

    floor, bare = medians(lambda: p * p.sum(), passes, repeats=301)
    print(f"its passes over the image, with no solver: {bare / floor:.2f}×")


def stepper(
    x: Tensor, target: BlockTarget | None, last: bool = False, renoise: float = 0
) -> Callable[[], object]:
    """A function that makes one step in mid-run, or a run's last one."""
    scheduler = DDPMScheduler(prediction_type="sample")
    scheduler = VDeltaScheduler.wrap(scheduler, target, renoise=renoise) if target else scheduler
    scheduler.set_timesteps(25)
    return lambda: scheduler.step(x, scheduler.timesteps[-1 if last else 12], x)


def operations() -> None:
    """Of a step in mid-run, the stock scheduler's included."""
    x, reference = 2 * torch.rand(2, 3, 64, 64) - 1, torch.rand(3, 64, 64)
    targets = {
        "no target": None,
        "4×4": target_of(4),
        "16×16": target_of(16),
        "regions": BlockTarget.from_image(reference, torch.ones(8, 8).tril().long()),
        "each channel": BlockTarget.from_image(reference, channels="each"),
        "a target for each image": [target_of(4), target_of(4)],
    }
    for name, target in targets.items():
        scheduler = DDPMScheduler(prediction_type="sample")
        scheduler = VDeltaScheduler.wrap(scheduler, target) if target else scheduler
        print(f"operations in a DDPM step, {name}: {count_operations(scheduler, x, 25)[3].count}")
    diffusers.logging.set_verbosity_error()  # Euler's reminder to scale the input of a model
    print("| Scheduler | Its own | Added | Added late | First step | Last step |")
    for name in _COUNTED:
        stock = getattr(diffusers, f"{name}Scheduler")
        own, ours = (
            [step.count for step in count_operations(scheduler, x)]
            for scheduler in (stock(), VDeltaScheduler.wrap(stock(), target_of(4)))
        )
        added = f"{ours[3] - own[3]} | {ours[-2] - own[-2]}"
        print(f"| {name} | {own[3]} | {added} | {ours[0]} | {ours[-1]} |")


def step_overhead(size: int, batch: int, widths: tuple[int, ...], attention: int) -> None:
    """The UNets have the shapes of Ho et al.'s models for CIFAR-10 and for 256×256."""
    kinds = ["Attn" * (level == attention) for level in range(len(widths))]
    unet = UNet2DModel(
        block_out_channels=widths,
        down_block_types=[f"{kind}DownBlock2D" for kind in kinds],
        up_block_types=[f"{kind}UpBlock2D" for kind in reversed(kinds)],
        attention_head_dim=None,
    )
    x, target = 2 * torch.rand(batch, 3, size, size) - 1, target_of(4)
    stock, ours, last = stepper(x, None), stepper(x, target), stepper(x, target, last=True)
    renoised = stepper(x, target, renoise=2)

    def call() -> None:  # before each step, so that the step finds the caches as it would in use
        unet(x, 500)

    model, plain, _, wrapped, _, final, _, noisy = medians(
        call, stock, call, ours, call, last, call, renoised, repeats=15 if size < 64 else 3
    )
    print(
        f"step, {unet.num_parameters() / 1e6:.0f}M UNet, {batch} × {size}²: adds "
        f"{(wrapped - plain) / model:.2%} to a call of {model * 1e3:.0f} ms; the last step "
        f"{(final - plain) / model:.2%}; a renoised one {(noisy - plain) / model:.2%}"
    )


def peak_bytes(function: Callable[[], object]) -> int:
    """The most that torch has allocated at once during `function`, by its profiler."""
    with profile(profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    return int(np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max())


def scaling() -> None:
    """Against the stock step, which is linear and meets the same caches."""
    print("| Batch | Pixels | Blocks | δ | Step | Last step | Extra peak | In the last step |")
    print("|---|---|---|---|---|---|---|---|")
    cases = [(1, 512, 4), (16, 512, 4), (1, 4096, 4), (1, 4096, 64), (1, 4096, 256)]
    tight = [(1, 512, 4, 0.0), (1, 4096, 4, 0.0), (1, 512, 64, 0.0)]
    warnings.simplefilter("ignore", VDeltaWarning)  # 8 bits cannot express the last of them
    for batch, size, grid, delta in [*((*case, None) for case in cases), *tight]:
        x, target = 2 * torch.rand(batch, 3, size, size) - 1, target_of(grid, delta)
        steps = [stepper(x, one, last) for last in (False, True) for one in (None, target)]
        stock, ours, _, last = medians(*steps, repeats=15 if x.numel() < 1e6 else 3)
        peaks = np.diff([peak_bytes(step) for step in steps])[::2] / x.nbytes
        cells = " | ".join(f"{value:.1f}" for value in (ours / stock, last / stock, *peaks))
        band = "default" if delta is None else f"{delta:g}"
        print(f"| {batch} | {size}² | {grid**2:,} | {band} | {cells} |", flush=True)


def full_size_pipeline() -> tuple[diffusers.DiffusionPipeline, dict[str, object]]:
    """The shapes of Stable Diffusion 1.5 with random weights, which need no download."""
    vae = diffusers.AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
    )
    unet = diffusers.UNet2DConditionModel(sample_size=64, cross_attention_dim=768)
    scheduler = diffusers.DDIMScheduler(beta_end=0.004, steps_offset=1, clip_sample=False)
    parts = (vae, None, None, unet, scheduler, None, None, None, False)
    arguments = {"prompt_embeds": torch.randn(1, 77, 768), "guidance_scale": 1.0}
    return diffusers.StableDiffusionPipeline(*parts), arguments


def whole_run(
    device: str, model: str | None, dtype: torch.dtype, steps: int, offload: bool
) -> None:
    """By the clock on the wall. A call ends in PIL images, so it has waited for the device."""
    if model:
        pipe = diffusers.DiffusionPipeline.from_pretrained(model, torch_dtype=dtype)
        arguments: dict[str, object] = {"prompt": "a lighthouse on a cliff"}
    else:
        pipe, arguments = full_size_pipeline()
        pipe.to(dtype=dtype)
    pipe.enable_model_cpu_offload(device=device) if offload else pipe.to(device)
    pipe.set_progress_bar_config(disable=True)
    warnings.filterwarnings("ignore", "The picture was mostly forced", VDeltaWarning)
    target = BlockTarget.from_masses(1 + 0.2 * torch.rand(4, 4))

    def run(constrained: bool) -> tuple[float, int]:
        if device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        start = time.perf_counter()
        with constrain(pipe, target) if constrained else nullcontext():
            pipe(**arguments, num_inference_steps=steps, generator=torch.Generator().manual_seed(0))
        peak = torch.cuda.max_memory_allocated() if device == "cuda" else 0
        return time.perf_counter() - start, peak

    _, (first, _) = run(False), run(True)
    (stock, stock_peak), (ours, our_peak) = np.median(
        [(run(False), run(True)) for _ in range(5)], 0
    )
    name = torch.cuda.get_device_name() if device == "cuda" else device
    print(f"{model or 'random weights'} on {name}, {dtype}, {steps} steps, offload={offload}")
    print(f"stock {stock:.3f} s; constrained {ours / stock:.3f}× that; its first run {first:.3f} s")
    if stock_peak:
        print(f"peak: stock {stock_peak / 1e9:.2f} GB; constrained {our_peak / stock_peak:.3f}×")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--device", choices=("cuda", "mps", "cpu"))
    parser.add_argument("--model", help="a text-to-image pipeline; by default, random weights")
    parser.add_argument("--dtype", choices=("float16", "bfloat16", "float32"), default="float16")
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--offload", action="store_true", help="enable_model_cpu_offload")
    given = parser.parse_args()
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    if given.device:
        if not getattr(torch, given.device).is_available():
            parser.error(f"this torch finds no {given.device} device")
        dtype = getattr(torch, given.dtype)
        whole_run(given.device, given.model, dtype, given.steps, given.offload)
        return
    projection()
    operations()
    step_overhead(32, 4, (128, 256, 256, 256), attention=1)
    step_overhead(256, 1, (128, 128, 256, 256, 512, 512), attention=4)
    scaling()


if __name__ == "__main__":
    main()
