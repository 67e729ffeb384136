"""How much memory does the plugin need?

python -m benchmarks.memory          a run under each of diffusers' memory savers: docs/memory.md
python -m benchmarks.memory photo    `vdelta score` on 48 megapixels: docs/command-line.md
"""

import gc
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import accelerate
import diffusers as d
import numpy as np
import torch
from PIL import Image, ImageCms

from diffusers_vdelta import BlockTarget, constrain
from tests.simulated_device import SimulatedDevice

from .shared import Row, megabytes, run

TARGET = BlockTarget.from_masses([[1, 1.2], [1.2, 1]], 0.01)
CUDA = torch.device("cuda", 0)

SIZE = (8064, 6048)
LINES = [
    "small.png --reference small.png",  # what the imports take
    "photo.jpg --reference small.png",
    "photo.jpg --reference photo.jpg --channels each --blocks regions.png",
    "photo.heic --reference photo.heic --kind both",
]
# The process reports on itself, because the peak that its parent is told starts from the parent's.
_VDELTA = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read()))
runpy.run_module("diffusers_vdelta", run_name="__main__")
"""


# A run on a simulated device


def _by_group(**options: object) -> Callable[[d.DiffusionPipeline, str], None]:
    def enable(pipe: d.DiffusionPipeline, folder: str) -> None:
        for name in ("unet", "vae"):
            disk = {"offload_to_disk_path": f"{folder}/{name}"} if "disk" in options else {}
            given = {key: value for key, value in options.items() if key != "disk"}
            getattr(pipe, name).enable_group_offload(CUDA, **given, **disk)

    return enable


def _device_map(pipe: d.DiffusionPipeline, folder: str) -> None:
    """As `from_pretrained(device_map="balanced")` leaves a VAE for which there is no room."""
    accelerate.dispatch_model(pipe.unet, {"": 0}, force_hooks=True)
    state = pipe.vae.state_dict()
    accelerate.dispatch_model(pipe.vae, {"": "cpu"}, 0, state_dict=state, force_hooks=True)


def _layerwise(pipe: d.DiffusionPipeline, folder: str) -> None:
    for model in (pipe.to(CUDA).unet, pipe.vae):
        model.enable_layerwise_casting(torch.float8_e4m3fn, model.dtype)


SAVERS: dict[str, Callable[[d.DiffusionPipeline, str], object]] = {
    "none": lambda pipe, _: pipe.to(CUDA),
    "model offload": lambda pipe, _: pipe.enable_model_cpu_offload(device="cuda"),
    "sequential offload": lambda pipe, _: pipe.enable_sequential_cpu_offload(device="cuda"),
    "group offload": _by_group(offload_type="block_level", num_blocks_per_group=1),
    "group offload, streams": _by_group(offload_type="leaf_level", use_stream=True),
    "group offload, to disk": _by_group(offload_type="leaf_level", use_stream=True, disk=True),
    "device_map": _device_map,
    "VAE on the CPU": lambda pipe, _: pipe.unet.to(CUDA),
    "layerwise casting": _layerwise,
    "VAE slicing": lambda pipe, _: pipe.to(CUDA).vae.enable_slicing(),
    "VAE tiling": lambda pipe, _: pipe.to(CUDA).vae.enable_tiling(),
}


def savers() -> Iterator[Row]:
    """Peak bytes on a simulated CUDA device, over the stock pipeline's.

    It counts tensors, and not the workspaces of kernels. A first run calibrates the VAE.
    """
    warnings.simplefilter("ignore")
    d.logging.set_verbosity_error()
    for saver in SAVERS:
        if saver != "VAE on the CPU":
            stock, first, later = _peaks(saver)
            yield {
                "Saver": saver,
                "Stock, MB": f"{stock / 1e6:.1f}",
                "First run": f"{first / stock:.2f}",
                "Later runs": f"{later / stock:.2f}",
            }


def _peaks(saver: str) -> tuple[int, int, int]:
    """Of the stock pipeline, and of two runs under `constrain`."""
    pipe = _narrow_pipeline()
    with tempfile.TemporaryDirectory() as folder, SimulatedDevice() as sim:
        SAVERS[saver](pipe, folder)
        embeds = torch.zeros(2, 4, 8, dtype=torch.float16, device=CUDA)

        def peak() -> int:
            gc.collect()
            sim.reset_peak()
            pipe(
                prompt_embeds=embeds, height=192, width=192, num_inference_steps=4, guidance_scale=1
            )
            return sim.peak

        stock = peak()
        with constrain(pipe, TARGET):
            return stock, peak(), peak()


def _narrow_pipeline() -> d.StableDiffusionPipeline:
    """Stable Diffusion in float16, narrowed so that the UNet's weights and a decode weigh alike."""
    torch.manual_seed(0)
    small = {"layers_per_block": 1, "norm_num_groups": 2}
    vae = d.AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(8, 16, 16, 16),
        sample_size=96,
        mid_block_add_attention=False,
        **small,
    )
    unet = d.UNet2DConditionModel(
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        block_out_channels=(32, 32, 192),
        mid_block_type=None,
        cross_attention_dim=8,
        **small,
    )
    scheduler = d.DDIMScheduler(beta_end=0.004, steps_offset=1, clip_sample=False)
    pipe = d.StableDiffusionPipeline(vae, None, None, unet, scheduler, None, None, None, False)
    pipe.set_progress_bar_config(disable=True)
    return pipe.to(torch.float16)


# A large photograph


def photo() -> Iterator[Row]:
    """The peak resident size of the whole process, on Linux."""
    with tempfile.TemporaryDirectory() as folder:
        _make_files(Path(folder))
        for line in LINES:
            command = [sys.executable, "-c", _VDELTA, "score", *line.split()]
            printed = subprocess.check_output(command, cwd=folder, text=True)
            yield {"`vdelta score`": line, "Peak, MB": round(megabytes("VmHWM", printed))}


def _make_files(folder: Path) -> None:
    """Lying on its side and with a colour profile, as a phone saves it."""
    from pillow_heif import register_heif_opener

    register_heif_opener()
    small = Image.fromarray(np.random.default_rng(0).integers(40, 200, (12, 16, 3), np.uint8))
    small.rotate(-90, expand=True).save(folder / "small.png")
    Image.fromarray(np.tri(64, dtype=bool)).save(folder / "regions.png")
    large, exif = small.resize(SIZE, Image.Resampling.BICUBIC), Image.Exif()
    exif[274] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    options = {"exif": exif.tobytes(), "icc_profile": profile}
    large.save(folder / "photo.jpg", **options)
    large.save(folder / "photo.heic", enc_params={"preset": "ultrafast"}, **options)


if __name__ == "__main__":
    run(savers, photo)
