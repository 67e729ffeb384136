"""Wrap a DDPM pipeline, so that its images keep a layout: here, a bright lower half."""

import torch

from diffusers_vdelta import BlockTarget, VDeltaScheduler, embedded_pipeline, measure

pipe = embedded_pipeline()  # or DDPMPipeline.from_pretrained(...)
masses = [[0, 0, 0, 0], [0, 1, 4, 4], [4, 6, 7, 7], [1, 1, 1, 1]]
target = BlockTarget.from_masses(masses, delta=0.005, brightness=0.25)
pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target)

images = pipe(batch_size=4, generator=torch.manual_seed(0), num_inference_steps=25).images
for i, image in enumerate(images):
    image.save(f"shoe-{i}.png")
print("in the band:", measure(images, target).in_band.tolist())
