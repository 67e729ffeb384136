"""Rows of images, as one picture."""

from pathlib import Path

from torch import Tensor

from diffusers_vdelta._plots import save, sheet


def save_sheet(rows: dict[str, Tensor], path: Path, columns: int = 14) -> None:
    """Each row is (B, C, H, W) in [0, 1]."""
    levels = {
        name: (x[:columns] * 255).round().byte().permute(0, 2, 3, 1) for name, x in rows.items()
    }
    save(sheet(levels), path)
