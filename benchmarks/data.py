"""The data sets of the benchmarks, as (N, C, H, W) tensors in [0, 1]."""

import gzip
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

MODELS = Path(__file__).parent / "models"  # where the training scripts write
# Where a CPU has to emulate bfloat16, that is several times slower than float32.
FAST_BFLOAT16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()


def fashion_mnist(split: str) -> tuple[Tensor, Tensor]:
    """Images and labels of Zalando Research's Fashion-MNIST; `split` is "train" or "t10k"."""
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))

    def read(name: str, header: int) -> Tensor:
        path = folder / f"{split}-{name}-ubyte.gz"
        if not path.exists():
            raise SystemExit(
                f"{path} is missing. Run `apt-get install dataset-fashion-mnist`, "
                "or set FASHION_MNIST to the folder that holds its four .gz files."
            )
        data = gzip.decompress(path.read_bytes())
        return torch.from_numpy(np.frombuffer(data, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


def photo_crops(count: int, held_out: bool, seed: int = 0) -> Tensor:
    """32×32 crops of scikit-image's sample photographs. Every fourth strip of each is held out."""
    from skimage import data

    photos = [data.astronaut(), data.chelsea(), data.coffee(), data.rocket()]
    photos += [data.stereo_motorcycle()[0], data.immunohistochemistry()]
    scaled = [avg_pool2d(torch.tensor(photo).permute(2, 0, 1) / 255, 2) for photo in photos]
    rng, crops = np.random.default_rng(seed), []
    while len(crops) < count:
        photo = scaled[rng.integers(len(scaled))]
        top, left = (rng.integers(n - 31) for n in photo.shape[1:])
        columns = np.arange(left, left + 32) // 40 % 4 == 2
        if columns.all() if held_out else not columns.any():
            crop = photo[:, top : top + 32, left : left + 32]
            crops.append(crop.flip(-1) if rng.random() < 0.5 else crop)
    return torch.stack(crops)
