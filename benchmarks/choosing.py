"""The picture of docs/choosing.md: the same references under several grids and tolerances."""

import torch

from diffusers_vdelta import BlockTarget, constrain, embedded_pipeline

from .data import fashion_mnist
from .quality import RESULTS
from .sheet import save_sheet


def main() -> None:
    pipe, references = embedded_pipeline(), fashion_mnist("t10k")[0][:12]
    rows = {"reference": references}
    for grid, delta in [(2, 0.04), (4, 0.04), (4, 0.01), (4, 0.002), (7, 0.003), (14, 0.0008)]:
        with constrain(pipe, [BlockTarget.from_image(x, (grid, grid), delta) for x in references]):
            images = pipe(len(references), torch.manual_seed(0), 25, output_type="np").images
        rows[f"{grid}×{grid}, δ = {delta}"] = torch.tensor(images).permute(0, 3, 1, 2)
    save_sheet(rows, RESULTS / "choosing.png")


if __name__ == "__main__":
    main()
