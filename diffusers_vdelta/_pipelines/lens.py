"""The map between a pipeline's sample and the images that it returns."""

from dataclasses import dataclass, field

from torch import Tensor

from .._io.images import working
from .caller import Caller, find_vae
from .canvas import Canvas
from .codec import Codec
from .layouts import Layout, find_layout


@dataclass
class Lens:
    layout: Layout  # between the sample and (N, C, h, w)
    codec: Codec | None  # between that and images, for latents that are seen as pixels
    canvas: Canvas = field(default_factory=Canvas)  # between those and what is returned
    returned_frames: int | None = None  # of each video, where that is known

    def images(self, sample: Tensor) -> Tensor:
        """What the pipeline would show of `sample`: (N, C, H, W) in [0, 1]."""
        z = self.layout.unpack(working(sample))
        x = self.codec.decode(z.float(), self.layout.frames) if self.codec else z / 2 + 0.5
        return x.clamp(0, 1)


def find_lens(
    sample: Tensor,
    caller: Caller,
    codec: Codec | None,
    *,
    channels: int | None = None,
    borrows_vae: bool = False,
    latent_size: tuple[int, int] | None = None,
) -> Lens:
    """With `channels`, the latents themselves are wanted, and no VAE is used."""
    vae = find_vae(caller.pipe)
    if channels:
        codec = None
    elif codec or (borrows_vae and vae is not None):
        codec = codec or Codec(vae)
        channels = codec.channels
    elif vae is not None or borrows_vae or _too_many_channels(sample):
        raise ValueError(
            f"The target describes pixels, but the sample {tuple(sample.shape)} is a latent. Use "
            "constrain(pipe, target), pass vae=pipe.vae, or make the target with "
            "BlockTarget.from_latents."
        )
    layout = find_layout(sample, channels, caller, latent_size)
    if codec and (found := layout.unpack(sample).shape[1]) != channels:
        raise ValueError(
            f"The sample has {found} channels, but the VAE's latents have {channels}. Pass the "
            "VAE of this model, or none for a pixel model."
        )
    return Lens(layout, codec)


def _too_many_channels(sample: Tensor) -> bool:
    return sample.ndim > 3 and not {1, 3} & set(sample.shape[1:-2])
