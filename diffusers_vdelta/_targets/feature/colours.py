"""A small model of each segment's colours, which steers in the segmenter's place.

A diffusion model settles its layout while its estimates are still blurred. A segmenter reads those
wrongly, and its gradient on them is mostly noise. This model sees only 12×12 cells of colour, and
is trained on blurred pictures too. Its gradient cannot be a faint pattern: it paints.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import silu

from ..._device import full_precision, upload
from .resize import resize

CELLS = (12, 12)
_INPUTS, _WIDTH = 30, 64
_BATCH, _RATE, _DECAY = 16, 1e-2, 0.05
_FEWEST_STEPS, _MOST_STEPS = 100, 800
_USELESS = 0.95  # its loss over that of guessing without colours, from which it is not kept


def _blurred(x: Tensor, side: int) -> Tensor:
    return resize(resize(x, (side, side)), CELLS)


def _neighbourhoods(cells: Tensor) -> Tensor:
    """(N, 12, 12, 30): the colours of the 3×3 cells around each, and of its wider surroundings."""
    padded = torch.cat([cells[:, :, :1], cells, cells[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    near = [padded[..., i : i + CELLS[0], j : j + CELLS[1]] for i in range(3) for j in range(3)]
    return 4 * (torch.cat([*near, _blurred(cells, 4)], 1).movedim(1, 3) - 0.5)


class ColourModel:
    """A perceptron from RGB images to logits (N, 12, 12, m). A layer's last row is its bias."""

    def __init__(self, layers: Sequence[Tensor]):
        self.layers = [*layers]

    @staticmethod
    def shapes(count: int) -> list[tuple[int, int]]:
        return [(n + 1, m) for n, m in itertools.pairwise((_INPUTS, _WIDTH, _WIDTH, count))]

    def __call__(self, x: Tensor) -> Tensor:
        y = _neighbourhoods(resize(x, CELLS))
        with full_precision(x):
            for i, layer in enumerate(upload(one, x) for one in self.layers):
                y = (silu(y) if i else y) @ layer[:-1] + layer[-1]
        return y

    @classmethod
    def fit(cls, cells: Tensor, shares: Tensor, generator: torch.Generator) -> "ColourModel | None":
        """From pictures (N, 3, 12, 12) and each cell's shares (N, m, 12, 12), on the host.

        None if colours say next to nothing about the segments.
        """
        steps = min(max(10 * len(cells), _FEWEST_STEPS), _MOST_STEPS)

        def noise(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float32)

        with torch.inference_mode(False), torch.enable_grad(), full_precision(cells):
            cells, shares = cells.clone(), shares.movedim(1, 3).clone()
            shapes = cls.shapes(shares.shape[3])
            model = cls([(noise(n, m) / (3 * n) ** 0.5).requires_grad_() for n, m in shapes])
            optimiser, losses = torch.optim.AdamW(model.layers, _RATE, weight_decay=_DECAY), []
            for step in range(steps):
                picks = torch.randint(len(cells), (_BATCH,), generator=generator)
                x = cells[picks]
                x = x.lerp(_blurred(x, 5), noise(_BATCH, 1, 1, 1).mul(1.7).sigmoid())
                x = x * (1 + 0.08 * noise(_BATCH, 1, 1, 1)) + 0.02 * noise(_BATCH, 3, 1, 1)
                logits = model(x + 0.015 * noise(*x.shape))
                loss = -(logits.log_softmax(3) * shares[picks]).sum(3).mean()
                optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                losses.append(loss.item())
            guessing = torch.special.entr(shares.mean((0, 1, 2))).sum()
            is_useful = sum(losses[-20:]) / 20 < _USELESS * guessing
            return cls([layer.detach() for layer in model.layers]) if is_useful else None
