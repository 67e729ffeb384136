"""A kind of target of your own: how much of the blurred picture is dark, middling or light."""

import torch
from diffusers import DDIMScheduler
from torch.nn.functional import avg_pool2d, interpolate

from diffusers_vdelta import Target, constrain, embedded_pipeline, measure


class BlurredHistogram(Target):
    """The shares of tones, from black to white, in a picture that is blurred to `size` pixels."""

    def __init__(self, w_ref, delta=0.03, size=16):
        super().__init__(w_ref, delta)
        self.size = size

    def statistics(self, x):
        return tones(x, len(self.w_ref), self.size)

    @classmethod
    def from_image(cls, image, bins=4, delta=0.03, size=16):
        """`image` is a tensor (1, C, H, W) in [0, 1]."""
        return cls(tones(image, bins, size)[0], delta, size)


def tones(x, bins, size):
    """From images (N, C, H, W) in [0, 1] to shares (N, bins)."""
    # Steering shows small previews, so the blur is a part of the picture and not so many pixels.
    grey = interpolate(x.mean(1, keepdim=True), (4 * size, 4 * size), mode="bilinear")
    blurred = avg_pool2d(grey, 8, stride=4).flatten(1)
    # Each pixel is shared between its two nearest bins. Plain counting would have no gradient.
    centres = torch.arange(bins, device=x.device)
    nearness = 1 - (blurred[..., None] * (bins - 1) - centres).abs()
    return nearness.clamp_min(0).mean(1)


if __name__ == "__main__":
    pipe = embedded_pipeline()
    pipe.scheduler = DDIMScheduler.from_config(pipe.scheduler.config)
    target = BlurredHistogram([0.45, 0.15, 0.2, 0.2], delta=0.04)
    with constrain(pipe, target):
        images = pipe(4, torch.manual_seed(0), num_inference_steps=30).images

    print("in the band:", measure(images, target).in_band.tolist())
    images[0].save("blurred_histogram.png")
    target.save("tones.json")
    assert Target.load("tones.json") == target
