"""Put 70% of the light in a foreground region."""

import torch
from PIL import Image, ImageDraw

from diffusers_vdelta import BlockTarget, constrain, embedded_pipeline, measure

mask = Image.new("L", (256, 256), "black")
ImageDraw.Draw(mask).ellipse((70, 10, 186, 246), "white")
target = BlockTarget.from_masses({"#ffffff": 0.7, "#000000": 0.3}, delta=0.01, blocks=mask)

pipe = embedded_pipeline()
with constrain(pipe, target):
    images = pipe(batch_size=4, generator=torch.manual_seed(0), num_inference_steps=25).images
for i, image in enumerate(images):
    image.save(f"region-{i}.png")
print("in the band:", measure(images, target).in_band.tolist())
