"""The band and the seams in the stock pipeline, with `wrap` alone, on a grid and on regions."""

import numpy as np
import torch

from diffusers_vdelta import BlockTarget, VDeltaScheduler, embedded_pipeline, measure

from .data import fashion_mnist
from .seams import seam_ratio


def main() -> None:
    pipe, references = embedded_pipeline(), fashion_mnist("t10k")[0][:256]
    rows, columns = np.indices((56, 56)) - 27.5
    partitions = {
        "4×4 grid": (4, 4),
        "4×4 as a label map": np.arange(16).reshape(4, 4),
        "3 rings × 4 quadrants": np.digitize(np.hypot(rows, columns), [12, 22]) * 4
        + 2 * (rows > 0)
        + (columns > 0),
    }
    print("| Blocks | Floats in band | 8 bits in band | Seam |\n|---|---|---|---|")
    for name, blocks in partitions.items():
        targets = [BlockTarget.from_image(x, blocks, 0.002) for x in references]
        pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, targets)
        floats = pipe(len(targets), torch.manual_seed(0), 25, output_type="np").images
        pictures = pipe.numpy_to_pil(floats)
        held = [int((measure(x, targets).max_deviation <= 0.002).sum()) for x in (floats, pictures)]
        seam = seam_ratio(torch.tensor(np.stack(pictures))[:, None])
        print(f"| {name} | {held[0]} | {held[1]} | {seam:.2f} |", flush=True)


if __name__ == "__main__":
    main()
