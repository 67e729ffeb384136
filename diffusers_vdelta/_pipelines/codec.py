"""A VAE as two functions between the scheduler's latents and images."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np
import torch
from diffusers import ModelMixin
from torch import Tensor
from torch.nn.functional import pad

from .._protocols import Autoencoder
from .autoencoder import VaeCapabilities, VaeRunner, capabilities_of, is_tiny
from .caller import CallInfo
from .offload import weights
from .scaling import Scaling, guess_scaling

_SAMPLED = 128  # values of each weight, for its fingerprint
_LAYER_SETTINGS = ("padding_mode", "scaling", "_active_adapter", "_disable_adapters")  # and LoRA's


def channels_of(vae: object) -> int | None:
    config = getattr(vae, "config", None)
    names = ("vq_embed_dim", "latent_channels", "z_dim", "z_channels")
    return next(filter(None, map(config.get, names)), None) if isinstance(config, dict) else None


def is_codec(vae: object) -> TypeGuard[Autoencoder]:
    has_both = hasattr(vae, "encode") and hasattr(vae, "decode")
    return isinstance(vae, torch.nn.Module) and has_both and channels_of(vae) is not None


@dataclass
class DecodeSettings:
    """How one pipeline uses its VAE."""

    scaling: Scaling
    extras: dict[str, Any] = field(default_factory=dict)  # further arguments of `decode`
    # image = scale · output + shift for each colour, if not the usual
    colours: tuple[Sequence[float], Sequence[float]] | None = None
    stills: bool = False  # a video VAE decodes each latent frame by itself


def _fingerprint(vae: ModelMixin) -> int:
    """A hash of some values of each weight, and of the layers' settings. It waits for the device.

    Tensors' version counters would not do: `param.data.copy_` leaves them as they are, and
    offloading replaces the tensors.
    """
    samples: dict[torch.device, list[Tensor]] = defaultdict(list)
    settings: list[object] = []
    for weight in weights(vae):
        if isinstance(weight, str):
            settings.append(weight)
        elif not weight.is_meta and type(values := weight.detach()) is Tensor:
            stride = values.numel() // _SAMPLED | 1  # odd, to vary the place within a kernel
            samples[values.device].append(values.flatten()[::stride].float())
    for module in vae.modules():
        settings += [vars(module)[name] for name in _LAYER_SETTINGS if name in vars(module)]
    parts = [torch.cat(parts).cpu().numpy() for parts in samples.values()]
    return hash((np.sort(np.concatenate([[], *parts])).tobytes(), str(settings)))


class Codec:
    """Latents are (N, C, h, w) and images (N, 1 or 3, H, W), nominally in [0, 1]; all float32.

    Args:
        upcasts, chunk: as in `VaeRunner`.
        length: the pipeline cuts its decoded videos down to so many frames.
        fingerprints: where the codecs of one call share them, so that the weights are read once.
    """

    def __init__(
        self,
        vae: object,
        settings: DecodeSettings | None = None,
        upcasts: bool | None = True,
        chunk: int | None = None,
        length: int | None = None,
        fingerprints: dict[int, int] | None = None,
    ):
        if not is_codec(vae):
            raise TypeError(f"vae must be a diffusers autoencoder, got {type(vae).__name__}.")
        self.vae: ModelMixin = vae
        self.channels, self._settings = channels_of(vae) or 0, settings
        self._upcasts, self._chunk, self._length = upcasts, chunk, length
        self.is_tiny, self._fingerprints = is_tiny(vae), fingerprints
        modules = (getattr(vae, "encoder", None) or vae).modules()
        self.is_video = any(isinstance(module, torch.nn.Conv3d) for module in modules)
        self._uploaded: dict[torch.device, Tensor] = {}

    def __deepcopy__(self, memo: object) -> "Codec":
        return self  # pipelines copy their scheduler, and must not copy the weights with it

    @property
    def settings(self) -> DecodeSettings:
        return self._settings or DecodeSettings(guess_scaling(self.vae, self.channels, CallInfo()))

    @property
    def capabilities(self) -> VaeCapabilities:
        return capabilities_of(
            self.vae, self.channels, self.is_video, self.settings.extras, self._upcasts
        )

    @property
    def _runner(self) -> VaeRunner:
        extras = self.settings.extras
        return VaeRunner(self.vae, self.capabilities, extras, self._upcasts, self._chunk)

    @property
    def least_side(self) -> int:
        """The smallest height and width, in latents, that the VAE takes."""
        return self.capabilities.least_side

    @property
    def key(self) -> Hashable:
        """Changes when the map between latents and images does. It may wait for the device."""
        settings, scaling = self.settings, self.settings.scaling.by_channel()
        usage = settings.extras, settings.colours, scaling.scale.tolist(), scaling.shift.tolist()
        precision = self.vae.dtype, self.vae.dtype == torch.float16 and self._upcasts
        known = {} if self._fingerprints is None else self._fingerprints
        if id(self.vae) not in known:
            known[id(self.vae)] = _fingerprint(self.vae)
        return f"{dict(self.vae.config)} {precision} {usage}", known[id(self.vae)]

    def scale_and_shift(self, device: torch.device) -> tuple[Tensor | float, Tensor | float]:
        """raw = scale · z + shift. Statistics for each channel are uploaded once."""
        scaling = self.settings.scaling.by_channel()
        if scaling.scale.numel() == 1:
            return scaling.scale.item(), scaling.shift.item()
        if device not in self._uploaded or self._settings is None:
            self._uploaded[device] = torch.stack([scaling.scale, scaling.shift]).to(device)
        scale, shift = self._uploaded[device]
        return scale, shift

    def _colours(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        if self.settings.colours is None:  # Paella's VQ model is the one that works in [0, 1]
            return (1.0, 0.0) if hasattr(self.vae, "vquantizer") else (0.5, 0.5)
        scale, shift = (like.new_tensor(one).view(-1, 1, 1) for one in self.settings.colours)
        return scale, shift

    def show(self, output: Tensor) -> Tensor:
        """The VAE's output (N, colours, H, W) as images, with no alpha or depth."""
        scale, shift = self._colours(x := output.to(torch.float32, copy=True))
        return x.mul_(scale).add_(shift)[:, :3]

    def decode(self, z: Tensor, frames: int = 1) -> Tensor:
        """One image for each latent. A video VAE decodes clips of `frames` latents, each of which
        is then represented by one of the frames that it covers."""
        scale, shift = self.scale_and_shift(z.device)
        if self.settings.stills or (self.capabilities.has_time and not self.is_video):
            frames = 1
        x = self._runner.decode((z * scale + shift).unflatten(0, (-1, frames)))
        if (count := x.shape[1]) != frames:
            last = min(self._length or count, count) - 1
            shown = torch.linspace(0, last, frames, device=x.device).round().long()
            if self._length:  # the cut may take all the frames of Allegro's last latent
                shown = shown.maximum(torch.arange(frames, device=x.device) * (count // frames))
            x = x[:, shown]
        return self.show(x.flatten(0, 1).to(z.device))

    def encode(self, x: Tensor) -> Tensor:
        """Each image as a still."""
        x = pad(x, (0, 0, 0, 0, 0, self.capabilities.colours - x.shape[1]), value=1.0)
        gain, level = self._colours(x)
        raw = self._runner.encode((x - level) / gain)
        scale, shift = self.scale_and_shift(x.device)
        return (raw.to(x.device).float() - shift) / scale
