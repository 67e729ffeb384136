"""How much time does steering add?

python -m benchmarks.speed --device cuda    a whole run, beside the stock pipeline
python -m benchmarks.speed arithmetic       the arithmetic that it adds to real models
python -m benchmarks.speed operations       the tensor operations that it adds to a step
python -m benchmarks.speed times            a step and `project`, on the CPU

The first is for your own device, and the other answers are in docs/benchmarks.md.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import diffusers as d
import numpy as np
import torch
from torch import Tensor, empty
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from diffusers_vdelta import BlockTarget, VDeltaScheduler, VDeltaWarning, constrain, project
from diffusers_vdelta._diffusers.vae import Codec
from diffusers_vdelta._steering.decoder import _REACH, Budget, Surrogate

from .shared import Row, run

_COUNTED = "FlowMatchEulerDiscrete EulerDiscrete DDIM DDPM DPMSolverMultistep UniPCMultistep"

Model = tuple[float, d.ModelMixin, tuple[int, ...]]  # TFLOP of a call, the VAE, the latents' shape


# A whole run


@torch.no_grad()
def pipeline(
    device: str,
    model: str | None = None,
    dtype: str = "float16",
    steps: int = 4,
    offload: bool = False,
) -> None:
    """By the clock on the wall. A call ends in PIL images, so it has waited for the device.

    --device is cuda, mps or cpu, and --dtype is float16, bfloat16 or float32. --model is a
    text-to-image pipeline; the default has random weights. --offload is `enable_model_cpu_offload`.
    """
    if device not in ("cuda", "mps", "cpu") or not getattr(torch, device).is_available():
        raise SystemExit(f"This torch finds no {device} device.")
    if dtype not in ("float16", "bfloat16", "float32"):
        raise SystemExit(f"--dtype is float16, bfloat16 or float32; got {dtype}.")
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    if model:
        pipe = d.DiffusionPipeline.from_pretrained(model, torch_dtype=getattr(torch, dtype))
        arguments = {"prompt": "a lighthouse on a cliff"}
    else:
        pipe = _random_sd15().to(dtype=getattr(torch, dtype))
        arguments = {"prompt_embeds": torch.randn(1, 77, 768), "guidance_scale": 1.0}
    pipe.enable_model_cpu_offload(device=device) if offload else pipe.to(device)
    pipe.set_progress_bar_config(disable=True)
    warnings.filterwarnings("ignore", "The picture was mostly forced", VDeltaWarning)
    target = BlockTarget.from_masses(1 + 0.2 * torch.rand(4, 4))

    def call(constrained: bool) -> tuple[float, int]:
        if device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        start = time.perf_counter()
        with constrain(pipe, target) if constrained else nullcontext():
            pipe(**arguments, num_inference_steps=steps, generator=torch.Generator().manual_seed(0))
        peak = torch.cuda.max_memory_allocated() if device == "cuda" else 0
        return time.perf_counter() - start, peak

    _, (first, _) = call(False), call(True)
    pairs = [(call(False), call(True)) for _ in range(5)]
    (stock, stock_peak), (ours, our_peak) = np.median(pairs, 0)
    name = torch.cuda.get_device_name() if device == "cuda" else device
    print(f"{model or 'random weights'} on {name}, {dtype}, {steps} steps, offload={offload}")
    print(f"stock {stock:.3f} s; constrained {ours / stock:.3f}× that; its first run {first:.3f} s")
    if stock_peak:
        print(f"peak: stock {stock_peak / 1e9:.2f} GB; constrained {our_peak / stock_peak:.3f}×")


def _random_sd15() -> d.StableDiffusionPipeline:
    """The shapes of Stable Diffusion 1.5 with random weights, which need no download."""
    vae, unet = _vae(4), d.UNet2DConditionModel(sample_size=64, cross_attention_dim=768)
    scheduler = d.DDIMScheduler(beta_end=0.004, steps_offset=1, clip_sample=False)
    return d.StableDiffusionPipeline(vae, None, None, unet, scheduler, None, None, None, False)


def _vae(channels: int) -> d.AutoencoderKL:
    return d.AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
        latent_channels=channels,
    )


# Arithmetic


@torch.no_grad()
def arithmetic() -> Iterator[Row]:
    """Counted on meta tensors, which have shapes and no weights."""
    runs = {  # each with its steps, and its calls of the denoiser in a step
        _sd15: [("SD 1.5, 512²", 25, 2)],
        _sdxl: [("SDXL, 1024²", 30, 2), ("SDXL, 1024², no guidance", 4, 1)],
        _flux: [("Flux, 1024²", 28, 1), ("Flux, 1024²", 4, 1)],
        _wan: [("Wan 2.1 1.3B, 81 frames of 480×832", 50, 2)],
    }
    for build, own in runs.items():
        with torch.device("meta"):
            call, vae, shape = build()
            decode = _teraflops(vae.decode, empty(shape))
        our_decodes, our_step = _added(vae, shape)
        for name, steps, calls in own:
            plain = steps * calls * call + decode
            added = (our_decodes + steps * our_step) / plain
            yield {
                "Model": name,
                "Steps": steps,
                "Plain, TFLOP": round(plain),
                "Added": f"{added:.1%}",
            }


def _added(vae: d.ModelMixin, shape: tuple[int, ...]) -> tuple[float, float]:
    """The TFLOP of all the decodes that steering adds, and of a step's linear decode and encode."""
    channels, (height, width) = shape[1], shape[-2:]
    frames, k = shape[2] if len(shape) == 5 else 1, 2 * _REACH + 1
    budget = Budget.of(Codec(vae), None, frames, 64 * height * width, has_pixel_pass=True)
    with torch.device("meta"):
        sampled = empty(*shape[:-2], height // budget.stride, width // budget.stride)
        decodes = (budget.during + budget.last) * _teraflops(vae.decode, sampled)
        weights = (12, channels, k, k), (12,), (12, channels, 1, 1), (channels, 3)
        linear, z = Surrogate(2, 8, *map(empty, weights)), empty(frames, channels, height, width)
        return decodes, _teraflops(lambda: linear.encode_change(z, x := linear.decode(z), x, 1.0))


def _teraflops(function: Callable[..., object], *arguments: Tensor) -> float:
    with FlopCounterMode(display=False) as counter:
        function(*arguments)
    return counter.get_total_flops() / 1e12


def _sd15() -> Model:
    unet, z = d.UNet2DConditionModel(cross_attention_dim=768), empty(1, 4, 64, 64)
    return _teraflops(unet, z, empty(1), empty(1, 77, 768)), _vae(4), z.shape


def _sdxl() -> Model:
    unet = d.UNet2DConditionModel(
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D"),
        block_out_channels=(320, 640, 1280),
        transformer_layers_per_block=(1, 2, 10),
        attention_head_dim=(5, 10, 20),
        cross_attention_dim=2048,
        use_linear_projection=True,
    )
    z = empty(1, 4, 128, 128)
    return _teraflops(unet, z, empty(1), empty(1, 77, 2048)), _vae(4), z.shape


def _flux() -> Model:
    model = d.FluxTransformer2DModel()
    inputs = empty(1, 4096, 64), empty(1, 512, 4096), empty(1, 768), empty(1)
    call = _teraflops(model, *inputs, empty(4096, 3), empty(512, 3))
    return call, _vae(16), (1, 16, 128, 128)


def _wan() -> Model:
    model = d.WanTransformer3DModel(num_attention_heads=12, ffn_dim=8960, num_layers=30)
    z = empty(1, 16, 21, 60, 104)
    return _teraflops(model, z, empty(1), empty(1, 512, 4096)), d.AutoencoderKLWan(), z.shape


# Operations


def operations() -> Iterator[Row]:
    """For 4×4 blocks on pixels, in 20 steps. On a GPU, each operation is a launch."""
    d.logging.set_verbosity_error()  # Euler's reminder to scale the input of a model
    torch.manual_seed(0)
    x = 2 * torch.rand(2, 3, 64, 64) - 1
    for name in _COUNTED.split():
        stock = getattr(d, f"{name}Scheduler")
        own, ours = (
            [step.count for step in count_operations(scheduler, x)]
            for scheduler in (stock(), VDeltaScheduler.wrap(stock(), _random_target()))
        )
        yield {
            "Scheduler": name,
            "Its own": own[3],
            "Added": ours[3] - own[3],
            "Added late": ours[-2] - own[-2],
            "First step": ours[0],
            "Last step": ours[-1],
        }


class Tally(TorchDispatchMode):
    """Operations other than views, and the most elements that one of them returned."""

    count = largest = 0

    def __torch_dispatch__(
        self,
        function: torch._ops.OpOverload,
        _: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and function._schema.name != "aten::_unsafe_view":
            self.count += 1
            self.largest = max(self.largest, result.numel() if isinstance(result, Tensor) else 0)
        return result


def count_operations(scheduler: d.SchedulerMixin, x: Tensor, steps: int = 20) -> list[Tally]:
    scheduler.set_timesteps(steps)
    tallies = []
    for t in scheduler.timesteps:
        output = 0.9 * x
        with Tally() as tally:
            x = scheduler.step(output, t, x)[0]
        tallies.append(tally)
    return tallies


def _random_target() -> BlockTarget:
    return BlockTarget.from_masses(0.5 + torch.rand(4, 4), brightness=0.4)


# Times on the CPU


@torch.no_grad()
def times() -> Iterator[Row]:
    """Each figure is a ratio within this run."""
    torch.manual_seed(0)
    for dtype in (torch.float64, torch.float32):
        yield from _against_the_loop(torch.rand(64, 1, 128, 128, dtype=dtype), _random_target())
    yield from _against_the_denoiser(2 * torch.rand(4, 3, 32, 32) - 1, _random_target())


def _against_the_loop(p: Tensor, target: BlockTarget) -> Iterator[Row]:
    """Any projection reads the images for their sums, and then writes a copy: that is the limit."""
    arguments = p.numpy(), target.w_ref.numpy(), target.delta
    np.testing.assert_allclose(project(p, target), _numpy_loop(*arguments), atol=1e-4)
    (loop,) = _medians(lambda: _numpy_loop(*arguments), repeats=15)
    ours, floor = _medians(lambda: project(p, target), lambda: (p.sum(), p.clone()), repeats=31)
    for name, seconds in (("`project`", ours), ("A bare sum and copy", floor)):
        yield {"What": f"{name}, {p.dtype}", "Result": f"{loop / seconds:.1f}× as fast as the loop"}


def _against_the_denoiser(x: Tensor, target: BlockTarget) -> Iterator[Row]:
    """The UNet has the shape of Ho et al.'s model for CIFAR-10."""
    unet = d.UNet2DModel(
        block_out_channels=(128, 256, 256, 256),
        down_block_types=("DownBlock2D", "AttnDownBlock2D", "DownBlock2D", "DownBlock2D"),
        up_block_types=("UpBlock2D", "UpBlock2D", "AttnUpBlock2D", "UpBlock2D"),
        attention_head_dim=None,
    )

    def stepper(index: int, is_wrapped: bool) -> Callable[[], object]:
        scheduler = d.DDPMScheduler(prediction_type="sample")
        scheduler = VDeltaScheduler.wrap(scheduler, target, renoise=0) if is_wrapped else scheduler
        scheduler.set_timesteps(25)
        return lambda: scheduler.step(x, scheduler.timesteps[index], x)

    def call() -> None:  # before each step, so that the step finds the caches as it would in use
        unet(x, 500)

    turns = call, stepper(12, False), call, stepper(12, True), call, stepper(-1, True)
    model, stock, _, ours, _, last = _medians(*turns, repeats=15)
    for name, seconds in (("A step", ours), ("The last step", last)):
        added = f"adds {(seconds - stock) / model:.1%} to a call of {model * 1e3:.0f} ms"
        yield {"What": f"{name}, {unet.num_parameters() / 1e6:.0f}M UNet", "Result": added}


def _numpy_loop(images: np.ndarray, w_ref: np.ndarray, delta: float) -> np.ndarray:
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


def _medians(*functions: Callable[[], object], repeats: int) -> list[float]:
    """The median CPU time of each function. They take turns, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, own in zip(functions, times, strict=True):
            start = time.process_time()
            function()
            own.append(time.process_time() - start)
    return [statistics.median(own[1:]) for own in times]


if __name__ == "__main__":
    run(pipeline, arithmetic, operations, times)
