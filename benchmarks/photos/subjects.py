"""What is sampled: the miniature, or a real checkpoint. Each has scenes, references and a bank."""

import functools
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from diffusers import DiffusionPipeline
from PIL import Image, ImageDraw, ImageFilter
from torch import Tensor

from .pipeline import load_miniature
from .realism import Bank
from .scenes import SCENES, SIDE, random_view

KINDS = ("same scene", "another scene", "sketch")
_PROMPTS = [
    "a photograph of a lighthouse on a cliff",
    "a photograph of a cat on a sofa",
    "a photograph of a cup of coffee",
    "a photograph of a city street at dusk",
    "a photograph of a forest lake",
    "a portrait photograph of an astronaut",
]


def sketch(rng: np.random.Generator) -> Tensor:
    """Two flat grounds that meet at a horizon, and two blobs, as with a broad brush."""

    def paint() -> tuple[int, ...]:
        return tuple(np.clip(rng.uniform(40, 215) + rng.normal(0, 20, 3), 0, 255).astype(int))

    page = Image.new("RGB", (SIDE, SIDE), paint())
    draw, (left, right) = ImageDraw.Draw(page), rng.uniform(0.3, 0.7, 2) * SIDE
    draw.polygon([(0, left), (SIDE, right), (SIDE, SIDE), (0, SIDE)], paint())
    for _ in range(2):
        centre, radii = rng.uniform(0.15, 0.85, 2) * SIDE, rng.uniform(0.12, 0.28, 2) * SIDE
        draw.ellipse([*(centre - radii), *(centre + radii)], paint())
    return torch.tensor(np.array(page.filter(ImageFilter.GaussianBlur(1)))).permute(2, 0, 1) / 255


class Miniature:
    """Real views of each photograph are its references and its bank."""

    scenes, batch = SCENES, 24
    settings: ClassVar = {"guidance_scale": 2.0}

    def __init__(self, vae: Path, folder: Path):
        self.pipe = load_miniature(vae, folder)

    def view(self, scene: int, rng: np.random.Generator) -> Tensor:
        return random_view(self.scenes[scene], rng)

    def bank(self, scene: int) -> tuple[Tensor, Tensor]:
        return Bank.of_scene(self.scenes[scene])

    def reference(self, kind: str, seed: int) -> Tensor:
        rng, count = np.random.default_rng(seed), len(self.scenes)
        if kind == "sketch":
            return sketch(rng)
        other = int(rng.integers(1, count)) if kind == "another scene" else 0
        return self.view((seed + other) % count, rng)

    def arguments(self, seeds: list[int], steps: int | None) -> dict[str, Any]:
        """The seed decides the scene too."""
        return {
            "prompt": [self.scenes[seed % len(self.scenes)] for seed in seeds],
            "generator": [torch.Generator().manual_seed(seed) for seed in seeds],
            "output_type": "pt",
            **self.settings,
            **({"num_inference_steps": steps} if steps else {}),
        }


class Distilled(Miniature):
    """Sampled as FLUX.2 klein is: no guidance, and even noise levels before the shift."""

    def arguments(self, seeds: list[int], steps: int | None) -> dict[str, Any]:
        count = steps or 4
        sigmas = [1 - i / count for i in range(count)]
        return super().arguments(seeds, count) | {"guidance_scale": 1.0, "sigmas": sigmas}


class Checkpoint(Miniature):
    """A text-to-image pipeline. Its own plain pictures stand in for real views."""

    scenes, batch = _PROMPTS, 1
    settings: ClassVar = {}

    def __init__(self, name: str, pictures: int):
        device = "cuda" if torch.cuda.is_available() else "cpu"
        self.pipe = DiffusionPipeline.from_pretrained(name)
        self.pipe.to(device, torch.bfloat16 if device == "cuda" else torch.float32)
        self.pipe.set_progress_bar_config(disable=True)
        self._views = functools.cache(lambda scene: self._draw(scene, pictures))

    def _draw(self, scene: int, count: int) -> Tensor:
        seeds = [(10**6 + i) * len(self.scenes) + scene for i in range(count)]
        return torch.cat([self.pipe(**self.arguments([s], None))[0].float().cpu() for s in seeds])

    def view(self, scene: int, rng: np.random.Generator) -> Tensor:
        views = self._views(scene)
        return views[rng.integers(len(views))]

    def bank(self, scene: int) -> tuple[Tensor, Tensor]:
        return Bank.of(self._views(scene), list(self._views(scene)))
