"""From a pen sketch to pictures, offline: python sketch.py [SKETCH]"""

import sys
from importlib.resources import files

import torch

from diffusers_vdelta import BlockTarget, constrain, embedded_pipeline, measure

sketch = sys.argv[1] if len(sys.argv) > 1 else files("diffusers_vdelta") / "samples/sketch.png"
target = BlockTarget.from_image(sketch, invert=True, exposure="free")  # light where the ink is

pipe = embedded_pipeline()
with constrain(pipe, target) as log:
    images = pipe(batch_size=2, generator=torch.manual_seed(0), num_inference_steps=25).images
log.sheet("sheet.png")
print("in the band:", measure(images, target).in_band.tolist())
