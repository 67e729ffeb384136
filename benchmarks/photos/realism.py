"""How far an image is from the real views of its scene, by two distances."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, normalize, unfold

from .scenes import SIDE, all_views, photograph

_MEAN, _STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)


@functools.cache
def _dino() -> torch.nn.Module:
    from transformers import AutoModel

    return AutoModel.from_pretrained("facebook/dinov2-small").eval()


@torch.no_grad()
def features(x: Tensor) -> Tensor:
    """Unit vectors, from images (N, 3, H, W) in [0, 1], at about their own size."""
    side = min(round(x.shape[2] / 14) * 14, 224)
    x = (interpolate(x, (side, side), mode="bilinear", antialias=True) - _MEAN) / _STD
    return normalize(torch.cat([_dino()(part).pooler_output for part in x.split(16)]))


def patches(x: Tensor) -> Tensor:
    """(N, P, 27): each 3×3 patch of the means of 8×8 pixels, or of 1/16 of a larger image."""
    return unfold(avg_pool2d(x, max(8, x.shape[2] // 16)), 3).transpose(1, 2)


class Bank(NamedTuple):
    """The real images that results are compared with."""

    features: Tensor
    patches: Tensor

    @staticmethod
    def of(views: Tensor, whole: list[Tensor]) -> tuple[Tensor, Tensor]:
        return features(views), torch.cat([patches(x[None])[0] for x in whole])

    @staticmethod
    def of_scene(scene: str) -> tuple[Tensor, Tensor]:
        photo = photograph(scene)
        shifts = [photo[:, i:, j:] for i in range(0, 8, 2) for j in range(0, 8, 2)]
        return Bank.of(all_views(scene, SIDE // 8), shifts)

    @staticmethod
    def distances(banks: list["Bank"], x: Tensor) -> Tensor:
        """(N, 2), each image by its own bank: to the nearest view in features, and of its patches
        to their nearest, on average."""
        rows = [
            (1 - (bank.features @ own).max(), torch.cdist(cells, bank.patches).amin(1).mean())
            for bank, own, cells in zip(banks, features(x), patches(x), strict=True)
        ]
        return torch.tensor(rows)


def gap_closed(ours: Tensor, plain: Tensor, retouched: Tensor) -> Tensor:
    """(..., 2) from distances (..., N, 2): 0 is as real as `retouched`, and 1 as `plain`."""
    return (retouched - ours).mean(-2) / (retouched - plain).mean(-2)


def interval(ours: Tensor, plain: Tensor, retouched: Tensor) -> Tensor:
    """The 95% interval of the mean of both gaps, from 2,000 paired bootstrap draws."""
    picks = torch.randint(len(ours), (2000, len(ours)), generator=torch.Generator().manual_seed(0))
    draws = gap_closed(ours[picks], plain[picks], retouched[picks]).mean(-1)
    return draws.quantile(torch.tensor([0.025, 0.975]))
