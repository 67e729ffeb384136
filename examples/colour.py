"""A rough colour sketch sets the palette and the layout: python colour.py [COLOUR_DDPM]"""

import sys

import torch
from diffusers import DDPMPipeline
from PIL import Image, ImageDraw

from diffusers_vdelta import BlockTarget, constrain, measure

sketch = Image.new("RGB", (64, 64), "steelblue")
ImageDraw.Draw(sketch).rectangle((0, 40, 64, 64), "olivedrab")
ImageDraw.Draw(sketch).ellipse((36, 6, 56, 26), "gold")
target = BlockTarget.from_image(sketch, blocks=(4, 4), delta=0.003, channels="each")

pipe = DDPMPipeline.from_pretrained(sys.argv[1] if len(sys.argv) > 1 else "google/ddpm-cifar10-32")
with constrain(pipe, target):
    image = pipe(generator=torch.manual_seed(0), num_inference_steps=25).images[0]
image.save("colour.png")
print("in the band:", measure(image, target).in_band.tolist())
