"""Comparing what a call under `constrain` really did with what its adapter took it to do.

A call leaves three traces: the latents that its VAE was given, the places where it replaced the
sample between the steps, and the pictures that it returned. Each is compared with the guess. If
another format or mask explains it, that is learned, and the call has to be sampled again. If
nothing does, `trouble` says so. None of the three can stand in for another: a mask may be applied
at any one of those moments alone.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, normalize

from .adapter import PipelineAdapter, decode_chunk, learned_of
from .formats import Clues, LatentFormat
from .layouts import Axes, Rearranged, Scaling, every_order
from .masks import HELD, Inpainting, Inputs, KeptPixels, MaskArgument, spread_over
from .parts import CallInfo, description_of, find_vae, uncompiled
from .returned import ReturnedImages, find_output, find_pictures, planes, thumbnails
from .vae import Codec, by_frame, is_codec
from .watch import CallWatcher, DecodeCall

_BLOCKS = 64  # of 2×2 latents, at which the sample is compared with what was decoded
_ROUNDING = 0.02  # the relative error that half precision can cause
_NUDGE = 0.4  # Kandinsky 5 evens out the frames next to a pinned one
_RELATED = 0.9  # the squared correlation above which one frame is made from another


@dataclass
class LastRun:
    """How the last run of a call ended."""

    sample: Tensor | None = None  # None if no step ran
    clean: Tensor | None = None  # the model's own last estimate
    steps: int = 0
    is_only: bool = True  # the call had no other run
    adapter: PipelineAdapter | None = None
    is_hopeless: bool = False  # it has no adapter, and learning a format would not give it one


class Check:
    """Compares the traces of the call that `watch` has seen. Only if it `may_learn` can a
    difference change what is known of the pipeline."""

    def __init__(self, watch: CallWatcher, run: LastRun, trouble: str | None, may_learn: bool):
        self.trouble = trouble  # why the picture was not steered as it should be
        self.has_learned = False  # the run went wrong in a way that will not happen again
        self.has_pixels = False  # the target describes pixels, and the call was asked for any
        self.returned: ReturnedImages | None = None  # those, if they can be read
        self.is_out_of_range = False  # they are in neither [0, 1] nor [-1, 1]
        self.free: Tensor | None = None  # (frames or 1, 1, H or 1, W or 1): 0 for what must stay
        self.keeps_unknown_part = False  # it held on to a part, and there is no telling which
        self.given: Tensor | None = None  # (F,): the latent frames that were not sampled

        self._watch, self._caller, self._run = watch, watch.caller, run
        self._may_learn, self._learned = may_learn, learned_of(watch.caller.pipe)
        self._layout = run.adapter.layout if run.adapter else None
        self._inputs = Inputs(watch.caller)
        self._mask = self._inputs.guess(self._learned.mask)
        self._blends = False  # the pipeline put its source's latents back before it decoded
        self._put_back: Tensor | None = None  # see `Edits.put_back`
        self._followed: MaskArgument | None = None  # the mask that explains that

    @torch.no_grad()
    def compare(self, result: object, is_of_pixels: bool) -> None:
        """The `result` of the call is looked at only if the target `is_of_pixels`."""
        if self._run.sample is None:
            self._blame("No step of the pipeline's scheduler ran.")
        elif not self._run.sample.is_meta:
            self._compare_latents(self._run.sample)
            self._compare_steps()
        output = find_output(result)[0]
        asks_latents = self._caller.variables.get("output_type") == "latent"
        self.has_pixels = is_of_pixels and not (asks_latents and isinstance(output, Tensor))
        if self.has_pixels and not self.has_learned:
            self._compare_pictures(output)

    def _blame(self, trouble: str) -> None:
        self.trouble = self.trouble or trouble

    def _learn_mask(self, mask: MaskArgument) -> None:
        """Not from a call in which a callback changed the latents, and may have shaped them."""
        if mask != self._mask and self._may_learn and not self._watch.edits.by_callback():
            self._learned.mask, self._mask, self.has_learned = mask, mask, True

    @property
    def _decodes(self) -> list[DecodeCall]:
        """Those of the pipeline's VAE since the last step, if it is one that we can call too."""
        vae = uncompiled(find_vae(self._caller.pipe))
        found = [one for one in self._watch.decodes if one.vae is vae and one.latents.ndim > 3]
        return found if is_codec(vae) else []

    # What the VAE was given

    def _compare_latents(self, sample: Tensor) -> None:
        adapter, decodes = self._run.adapter, self._decodes
        guess = adapter and adapter.latent_format
        self.given = adapter.pinned.where if adapter and adapter.pinned else None
        if len(decodes) > 1 and not decode_chunk(self._caller):
            self._learned.chunk = max(len(one.latents) for one in decodes)
        if not decodes or (adapter and not guess):
            return
        if self._watch.edits.by_callback(at_end=True):  # then they say nothing of the format
            self._blends = True
            return

        tried = []
        for decoded in self._under_each_mask(decodes):
            if adapter and guess and decoded.are(guess, sample, adapter):
                if self.given is None and self._run.is_only and len(decodes) == 1:
                    self.given = decoded.foreign_frames(guess, sample, adapter.layout.images)
                if decoded.mask and (whole := DecodedLatents.under(None, decodes, self._caller)):
                    inside, overall = decoded.error(guess, sample), whole.error(guess, sample)
                    self._blends = overall > 3 * inside + 1e-3
                    self._learn_mask(decoded.mask.argument)
                return
            tried.append(decoded)

        is_described = description_of(self._caller.pipe).latents is not None
        may_learn = self._may_learn and not is_described and not self._run.is_hopeless
        if not tried or (may_learn and any(self._learn_format(one, sample) for one in tried)):
            return
        expected = f"its scheduler's last sample {tuple(sample.shape)}, rearranged and scaled"
        if is_described:
            expected = "those that the function given to describe_pipeline returns"
        shape = tuple(decodes[-1].latents.shape)
        self._blame(f"The latents {shape} that the pipeline decoded are not {expected}.")

    def _under_each_mask(self, decodes: list[DecodeCall]) -> Iterator["DecodedLatents"]:
        """Outside its mask, whichever that is, the pipeline may have put the source back."""
        guess = self._inputs.read(self._mask)
        if decoded := DecodedLatents.under(guess, decodes, self._caller):
            yield decoded
            for mask in self._inputs.other_masks(guess):
                if decoded := DecodedLatents.under(mask, decodes, self._caller):
                    yield decoded

    def _learn_format(self, decoded: "DecodedLatents", sample: Tensor) -> bool:
        """True if there is one that explains what was `decoded`."""
        if (found := decoded.find_format(sample, self._caller)) is None:
            return False
        self._learned.latent_format, self._layout = found, Rearranged(found.axes, found.dropped)
        # A latent target is held on the scheduler's own scale, so only the order counts.
        adapter = self._run.adapter
        guess = adapter.latent_format if adapter and not adapter.codec else None
        self.has_learned = guess is None or guess.axes.pattern != found.axes.pattern
        if decoded.mask:
            self._learn_mask(decoded.mask.argument)
        return True

    # Where the sample was replaced between the steps

    def _compare_steps(self) -> None:
        if (layout := self._layout) is None:
            return
        self._put_back = held = self._watch.edits.put_back(layout, self._run.steps)
        if held is not None:
            self._followed = self._inputs.explain(held, self._mask, layout.images, layout.frames)
        if self._followed:
            self._learn_mask(self._followed)
            if self._followed != self._mask:
                self._blame(
                    "It does not follow its mask as expected. That is learned from a call in which "
                    "no callback changes the latents."
                )

    def _holds_unmasked_part(self) -> bool:
        if self._put_back is None or self._followed:
            return False
        held = self._put_back.mean((0, 1)) > HELD
        if guess := self._inputs.read(self._mask):
            held &= guess.drawn((held.shape[0], held.shape[1]))
        has_mask = any(re.search("mask|map$", name) for name in self._inputs.by_name)
        return bool(held.any() and (not held.all() or has_mask))

    # What was returned

    def _compare_pictures(self, output: object) -> None:
        adapter, sample, channels = self._run.adapter, self._run.sample, 3
        if adapter and not adapter.codec and sample is not None:
            channels = adapter.layout.unpack(sample).shape[1]
        is_one_clip = bool(adapter and adapter.layout.images == 1 < adapter.layout.frames)
        if (returned := find_pictures(output, is_one_clip, channels)) is None:
            self._blame("It returns no images that can be read.")
            return
        if not (readings := returned.readings()):
            self.trouble = "It returns values that are in neither [0, 1] nor [-1, 1]."
            self.is_out_of_range = True
            return

        self.returned = returned = readings[0]
        free = self._free_pixels(returned) if self._inputs.by_name else None
        if self.has_learned:
            return
        self.keeps_unknown_part = free is None and self._holds_unmasked_part()
        if (frames := self._free_frames(*returned.counts)) is not None:
            free = frames if free is None else free * frames
        self.free = None if free is None else free.to(planes(returned.frames[0]).device)
        if not self.trouble and self.expected is not None:
            if matching := next((one for one in readings if one.match(self.expected, free)), None):
                self.returned = matching
            else:
                self._blame("The pictures that it returns are not the ones that it sampled.")

    def _free_pixels(self, returned: ReturnedImages) -> Tensor | None:
        """Those that the pipeline did not keep of its input. None for all."""
        mask = self._inputs.read(self._followed or self._mask)
        is_unusual = bool(mask and mask.argument not in self._inputs.usual)
        if mask and self._followed and is_unusual and not self._blends:
            # Differential diffusion takes its last step everywhere, so what it keeps need not be
            # the source to within a few levels. In a short run it also keeps grey parts to the end.
            free = mask.free(returned)
            if mask.argument.is_share and not mask.box and self._put_back is not None:
                return free * (spread_over(self._put_back, returned) < 1)
            return free
        has_all = self.expected is not None and len(self.expected) == len(returned.frames)
        decoded = self.expected if has_all else None
        kept = KeptPixels(returned, self._inputs, decoded, self._blends or is_unusual)
        is_settled = self._followed or self._watch.edits.by_callback()
        if not is_settled and (other := kept.other_mask(mask, self._unsteered)):
            self._learn_mask(other.argument)
            return other.free(returned)
        return kept.free(mask)

    def _free_frames(self, images: int, frames: int) -> Tensor | None:
        """(images · frames, 1, 1, 1): 0 for those that come from a given latent frame."""
        if self.given is None or not self.given.any() or not self._run.is_only or frames == 1:
            return None
        # Hunyuan Video cuts frames off the start after decoding.
        whole = max(frames, getattr(self._run.adapter, "returned_frames", None) or 0)
        steps = torch.arange(whole - frames, whole) * (len(self.given) - 1)
        latent = -(-steps // (whole - 1))  # rounded up
        return (~self.given[latent]).float().repeat(images).view(-1, 1, 1, 1)

    def _unsteered(self) -> ReturnedImages | None:
        """The model's own last estimate. Decoding a video again would cost too much."""
        adapter, clean = self._run.adapter, self._run.clean
        if adapter is None or clean is None or adapter.layout.frames > 1 or self._caller.crop:
            return None
        return find_pictures(adapter.decode(clean))

    @functools.cached_property
    def expected(self) -> Tensor | None:
        """Thumbnails of the pictures that the run stands for, before any overlay. They come from
        the pipeline's own decodes, if it made any."""
        adapter, sample, decodes = self._run.adapter, self._run.sample, self._decodes
        if adapter is None or sample is None or sample.is_meta:
            return None
        if not (adapter.codec and adapter.latent_format and decodes):
            return thumbnails([adapter.postprocess.crop(adapter.decode(sample))])
        codec, batches = Codec(decodes[0].vae, adapter.latent_format.settings), list[Tensor]()
        for x in (decode.output for decode in decodes):
            batches += by_frame(codec.vae, x).unbind() if x.ndim == 5 else [x]
        is_pasted = adapter.inpainting and adapter.inpainting.box  # each over a source of its own
        if not is_pasted:
            batches = [one for batch in batches for one in batch.split(1)]
        return thumbnails(adapter.postprocess.crop(codec.show(x).clamp(0, 1)) for x in batches)


@dataclass
class DecodedLatents:
    """The latents that went into the VAE, at a few points: (decoded frames, C, 4, blocks)."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    tolerance: float
    last: DecodeCall
    mask: Inpainting | None  # the points lie under it

    @classmethod
    def under(
        cls, mask: Inpainting | None, decodes: list[DecodeCall], caller: CallInfo
    ) -> "DecodedLatents | None":
        """None if there are too few to compare, as under a small mask."""
        height, width = decodes[-1].latents.shape[-2:]
        batches = [one.latents for one in decodes if one.latents.shape[-2:] == (height, width)]
        batches = [z.transpose(1, 2).flatten(0, 1) if z.ndim == 5 else z for z in batches]
        usable = torch.ones(max(height // 2, 1), max(width // 2, 1), dtype=torch.bool)
        if mask:
            blended = max_pool2d((~mask.drawn((height, width)))[None].float(), 4, 2, 1)[0]
            usable = blended[: len(usable), : usable.shape[1]] == 0
        blocks = usable.nonzero()
        if not len(blocks) or any(
            z.ndim != 4 or z.shape[1] != batches[0].shape[1] for z in batches
        ):
            return None
        order = torch.randperm(len(blocks), generator=torch.Generator().manual_seed(0))
        top, left = 2 * blocks[order[:_BLOCKS]].T
        rows = torch.stack([top, top, top + 1, top + 1]).clamp_max(height - 1)
        columns = torch.stack([left, left + 1, left, left + 1]).clamp_max(width - 1)
        values = torch.cat([z[:, :, rows, columns].float().cpu() for z in batches])
        given = caller.variables
        noise = given.get("decode_noise_scale") or given.get("decode_timestep") or 0.0
        noise = float(torch.as_tensor(noise).max())  # LTX mixes that much in
        tolerance = _ROUNDING + 1.5 * noise * (1 + 1 / float(values.std().clamp_min(1e-3)))
        return cls(values, rows, columns, tolerance, decodes[-1], mask)

    @property
    def dims(self) -> tuple[int, int, int]:
        """(C, H, W) of a whole frame."""
        return self.values.shape[1], self.last.latents.shape[-2], self.last.latents.shape[-1]

    def are(
        self, guess: LatentFormat, sample: Tensor, adapter: PipelineAdapter | None = None
    ) -> bool:
        """Whether the VAE got each frame that `guess` expects, and none that it drops."""
        has_its_extras = self.last.extras.items() <= guess.settings.extras.items()
        if guess.axes.dims[2:] != self.dims or not has_its_extras:
            return False
        z = self._points(guess.axes, sample)[: adapter.layout.images if adapter else None]
        z = z[z.flatten(1).isfinite().all(1)]  # NaN is reported by the run
        if not len(z):
            return True
        errors = self._errors(guess, z).nan_to_num(torch.inf).amin(2)
        correlation = self._correlation(z).nan_to_num()
        if pinned := adapter and adapter.pinned:
            errors = errors[:, ~pinned.where[pinned.outside :]]
        close = errors < self.tolerance
        best, frame = correlation.max(1)  # for each decoded frame, which of ours it is
        dropped = (frame < guess.kept.start) | (frame >= guess.kept.stop)
        if not close.any(1).all() or (dropped & (best > 0.999)).any():
            return False
        if pinned:
            return bool((errors < max(_NUDGE, self.tolerance)).all())
        replaced = correlation[:, guess.kept].amax(2) < _RELATED
        return bool((close | (replaced & (len(self.values) == close.numel()))).all())

    def error(self, guess: LatentFormat, sample: Tensor) -> float:
        """That of the frame of `sample` that is furthest from any decoded one."""
        return float(self._errors(guess, self._points(guess.axes, sample)).amin(2).max())

    def foreign_frames(self, guess: LatentFormat, sample: Tensor, images: int) -> Tensor | None:
        """(F,): which decoded frames of a video are not made from `sample`, and so were given."""
        frames, rest = divmod(len(self.values), images)
        if rest or frames < 2:
            return None
        z = self._points(guess.axes, sample)[:1]
        is_unrelated = self._correlation(z)[0, :, :frames].amax(0) < _RELATED
        return is_unrelated & (self._errors(guess, z)[0, :, :frames].amin(0) > self.tolerance)

    def find_format(self, sample: Tensor, caller: CallInfo) -> LatentFormat | None:
        """The order, the frames and the scaling that turn `sample` into these latents."""
        codec, (channels, height, width) = Codec(self.last.vae), self.dims
        clues = Clues(sample, caller, codec, (height, width))
        orders = [*clues.candidates(channels), *every_order(sample.shape, channels, height, width)]
        orders = [axes for axes in orders if axes.dims[2:] == self.dims]
        few = replace(self, values=self.values[:, :16])

        def likeness(axes: Axes) -> float:
            z = few._points(axes, sample)[:1, :, :16]
            return round(float(few._correlation(z).nan_to_num().max()), 2)

        if not orders or channels != codec.channels:
            return None
        z = self._points(axes := max(orders, key=likeness), sample)
        correlation, source = self._correlation(z).nan_to_num().max(2)
        if not (found := (correlation > _RELATED).all(0).nonzero().flatten().tolist()):
            return None
        kept = slice(found[0], found[-1] + 1)
        dropped = (kept.start, z.shape[1] - kept.stop)
        for scaling in _fits(z[:, kept], self.values[source[:, kept]]):
            settings = clues.settings(scaling)
            settings.extras.update(self.last.extras)
            settings.stills = self.last.latents.shape[2:-2] == (1,) and len(found) > 1
            as_guessed = dropped == clues.dropped(axes)
            if self.are(fitted := LatentFormat(axes, settings, dropped, as_guessed), sample):
                return fitted
        return None

    def _points(self, axes: Axes, sample: Tensor) -> Tensor:
        """The sample at the same points: (B, F, C, 4, blocks)."""
        spread = axes.spread(sample)
        p, q = spread.shape[4], spread.shape[6]
        rows, columns = self.rows, self.columns
        return spread[:, :, :, rows // p, rows % p, columns // q, columns % q].float().cpu()

    def _errors(self, guess: LatentFormat, z: Tensor) -> Tensor:
        """The distance of each kept frame of `z`, once it is scaled for the VAE, from each decoded
        one, relative to the spread of the latter: (B, F, decoded frames)."""
        z, flat = z[:, guess.kept], self.values.flatten(1)
        both = guess.settings.scaling.tiled(z.shape[1], *self.dims[1:])
        scale, shift = (one[:, :, self.rows, self.columns] for one in both)
        distance = torch.cdist((z * scale + shift).flatten(2).double(), flat[None].double()).float()
        spread = (flat - flat.mean(1, keepdim=True)).norm(dim=1) + 0.2 * flat.norm(dim=1)
        return distance / spread.clamp_min(1e-6)

    def _correlation(self, z: Tensor) -> Tensor:
        """The squared correlation of each frame of `z` with each decoded one: (B, F, decoded
        frames). No scaling of a channel changes it."""
        few = z.shape[-1] < 4
        ours, theirs = (
            normalize(v - v.mean(-1, keepdim=True), dim=-1)
            for v in (one.flatten(-2)[..., None, :] if few else one for one in (z, self.values))
        )
        return torch.einsum("bfcpk,mcpk->bfmcp", ours, theirs).square().mean((3, 4))


def _fits(z: Tensor, raw: Tensor) -> Iterator[Scaling]:
    """Least squares for each channel; for each place in a patch as well; and for each frame."""
    for over in ((0, 1, 3, 4), (0, 1, 4), (0, 3, 4)):
        centre, level = z.mean(over, keepdim=True), raw.mean(over, keepdim=True)
        scale = ((z - centre) * (raw - level)).sum(over, keepdim=True)
        scale /= (z - centre).square().sum(over, keepdim=True)
        side = 1 if 3 in over else 2
        both = (scale, level - scale * centre)
        if scale.isfinite().all() and scale.all():
            yield Scaling(*(one[0, ..., 0].unflatten(2, (side, side)) for one in both))
