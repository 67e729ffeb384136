"""A kind of target of your own: how much of the blurred picture is dark, middling or light."""

import torch
from torch.nn.functional import avg_pool2d

from diffusers_vdelta import Target, constrain, embedded_pipeline, measure


class BlurredHistogram(Target):
    """The shares of tones from black to white, after a blur over the part `blur` of the side."""

    def __init__(self, w_ref, delta=0.05, blur=0.15):
        super().__init__(w_ref, delta)
        self.blur = blur

    def statistics(self, x):
        return tones(x, len(self.w_ref), self.blur)

    @classmethod
    def from_image(cls, image, bins=4, delta=0.05, blur=0.15):
        """`image` is a tensor (1, C, H, W) in [0, 1]."""
        return cls(tones(image, bins, blur)[0], delta, blur)


def tones(x, bins, blur):
    """From images (N, C, H, W) in [0, 1] to shares (N, bins)."""
    # Steering shows small previews, so the blur is a part of the picture and not so many pixels.
    width = max(2, round(blur * min(x.shape[2:])))
    blurred = avg_pool2d(x.mean(1, keepdim=True), width, stride=width // 2).flatten(1)
    # Each pixel is shared between its two nearest bins. Plain counting would have no gradient.
    distance = blurred[..., None] * (bins - 1) - torch.arange(bins, device=x.device)
    return (1 - distance.abs()).clamp_min(0).mean(1)


pipe, target = embedded_pipeline(), BlurredHistogram([0.45, 0.15, 0.2, 0.2])
with constrain(pipe, target):
    images = pipe(4, torch.manual_seed(0), num_inference_steps=30).images
images[0].save("blurred_histogram.png")
print("in the band:", measure(images, target).in_band.tolist())

target.save("tones.json")
assert Target.load("tones.json") == target
