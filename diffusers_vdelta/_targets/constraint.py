"""`Constraint`: one band, prepared for images of one size."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._device import full_precision, upload
from .._projection import Metrics, Note, mass_metrics, solve
from .._warnings import name_images, numbered, warn
from .frames import Clip, Windows
from .mask import Mask

Wraps = tuple[bool, bool]  # whether the picture tiles from top to bottom, and from left to right

_SLACK = 1e-6  # for the rounding of shares in float32
_LONGEST_STEP = 0.1  # the root mean square of one gradient step, where white is 1
_ROUNDS = 4  # of `correct`, while rounding leaves an image outside the band
_PROJECTION_STEPS = 20


def is_built_in(method: Callable[..., object]) -> bool:
    """Whether it is this package's, and so is known to leave its arguments as they are."""
    return str(getattr(method, "__module__", "")).startswith("diffusers_vdelta.")


class Constraint:
    """The band |statistics(x) - w_ref| ≤ δ, as `Target.bind` returns it.

    Subclass it if a kind of target prepares something for each size of image, or steers in a
    way of its own. Only `statistics` is required.

    Images are (N, C, H, W) in [0, 1], in float32 or float64. A `mask` is (N or 1, 1, H, W) in
    [0, 1] and says how far each pixel may change; None lets all of them. A subclass's methods get
    copies, and may change them in place.

    Args:
        w_ref: the reference shares, (m,) or (K, m). Each row sums to one.
        delta: their tolerance, which broadcasts to `w_ref`.
        name: what messages call it.
    """

    gradient_steps = 3  # in each call of `steer`
    # `binding.bind` sets these from the target and the pipeline.
    has_gradient = True
    bounded = True  # whether values stop at 1: pixels do, and the masses of latents do not
    wraps: Wraps = (False, False)
    transparent: Mask | None = None  # the images' empty pixels, which `statistics` sees as white
    windows = Windows()  # the band holds for the mean over each of these runs of frames

    _may_stop_short = False  # whether its correction heeds `Clip.is_exact`
    _is_checked = False
    _saves_copies = False  # for the gradient, since `statistics` overwrites what that needs

    def __init__(self, w_ref: Tensor, delta: Tensor | float, name: str | None = None):
        self.name = name or type(self).__name__
        self.w_ref = w_ref.reshape(1, -1, w_ref.shape[-1])
        self.delta = upload(torch.as_tensor(delta, dtype=w_ref.dtype), w_ref).expand_as(self.w_ref)

    def statistics(self, x: Tensor) -> Tensor:
        """The shares of each image, (N, m) or (N, K, m). Frames may arrive a few at a time."""
        raise NotImplementedError(f"{self.name} must define statistics(x).")

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Move an estimate of the final image towards the band, for one sampling step.

        The result must be continuous in `x`, and equal to `x` for an image in the band. By
        default, it is a few steps along the gradient of the shares towards w*.
        """
        for _ in range(self.gradient_steps):
            x = self._gradient_step(x, mask) if self.has_gradient else x
        return x

    def direction(self, gradient: Tensor) -> Tensor:
        """The way that the default `steer` moves, given the gradient. Override it to smooth."""
        return gradient

    def correct(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Optional: finished images, brought into the band with some room left for rounding."""
        raise NotImplementedError

    def explain(self, images: str, masked: bool) -> str:
        """The warning for `images`, such as "image 2", that end outside the band."""
        if not self.has_correction:
            return (
                f"{self.name} has no last correction, so the result is returned as it is, with "
                f"{images} outside the band. Use a larger delta or, when sampling, more steps, "
                "guide=True or tries=."
            )
        cause = ": too few pixels may change" * masked
        return (
            f"The last correction of {self.name} leaves {images} outside the band{cause}. Use a "
            "larger delta."
        )

    # The rest has defaults that follow from the methods above. The built-in kinds override it.

    @property
    def has_correction(self) -> bool:
        own = type(self)
        return (own.correct, own.correct_frames) != (Constraint.correct, Constraint.correct_frames)

    @property
    def group(self) -> Hashable:
        """Constraints of one batch are stacked if this is equal."""
        return self

    def stack(self, each: Sequence["Constraint"], windows: Windows) -> "Constraint":
        """One constraint for a batch. `each` has one for all its images, or one for each."""
        return self if len(each) == 1 else _EachFrame(each, windows)

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        """What `metrics` needs to know of `x`, which holds those `frames` of the batch."""
        if self.transparent:
            x = x.masked_fill(self.transparent.ignored.to(x.device), 1)
        with full_precision(x), torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
            w = self.statistics(x.clone())
        rows, m = self.w_ref.shape[1:]
        shapes = [(len(x), m)] * (rows == 1) + [(len(x), rows, m)]
        if not isinstance(w, Tensor) or w.shape not in shapes:
            found = f"shape {tuple(w.shape)}" if isinstance(w, Tensor) else type(w).__name__
            raise ValueError(
                f"The statistics of {self.name} must be a tensor of shape {shapes[0]}, a row like "
                f"w_ref for each of the {len(x)} image(s); got {found}."
            )
        w = upload(w, x).reshape(shapes[-1])
        if not (self._is_checked or x.is_meta):
            self._check(w.detach(), x)
        return w.where(self._is_finite("statistics", w, x, frames.start or 0), torch.nan)

    def guarded(self, name: str, x: Tensor, *masks: Tensor | None, of: object = None) -> Tensor:
        """Call "steer", "correct" or "direction", `of` this constraint by default. A user's method
        gets copies, and an image for which it returns NaN or infinity stays as it is."""
        method: Callable[..., Tensor] = getattr(self if of is None else of, name)
        if is_built_in(method):
            return method(x, *masks)
        y = method(x.clone(), *(mask if mask is None else mask.clone() for mask in masks))
        if name == "direction" and isinstance(y, Tensor) and y.shape == x[:, :1].shape:
            y = y.expand_as(x)  # one way for all channels
        if not isinstance(y, Tensor) or y.shape != x.shape:
            found = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"{self.name}.{name} must return a tensor of the shape that it is given, "
                f"{tuple(x.shape)}; got {found}. Return all the images, also those that stay."
            )
        y = upload(y, x)
        return y.where(self._is_finite(name, y, x), 0 if name == "direction" else x)

    def metrics(self, observed: Tensor) -> Metrics:
        """One value for each image, from what was observed of the whole batch. V is NaN."""
        w, w_ref, delta = self._windowed(observed)
        return Metrics(w.new_full((len(w),), torch.nan), *mass_metrics(w, w_ref, delta, _SLACK))

    def accepts(self, observed: Tensor) -> Tensor:
        """Whether each finished image keeps the whole promise of the target."""
        return self.metrics(observed).in_band

    def note(self, x: Tensor, y: Tensor) -> Note:
        """The metrics of both, left to be worked out when the log is read. It keeps no image."""
        before, after = self.observe(x).detach(), self.observe(y).detach()
        return lambda: (self.metrics(before), self.metrics(after))

    def correct_frames(self, frames: Clip, first: bool = True) -> Clip:
        """`correct` for images that are read a few at a time. Those in the band stay as they are.

        `first` is False if it has corrected them before, and another band has moved them since.
        """

        def change(x: Tensor, part: slice) -> Tensor:
            mask = frames.free_at(part)
            for _ in range(_ROUNDS):
                stays = x.sum((1, 2, 3)).isnan()
                seen = [self.observe(y, part) for y in frames.forms(x, self.bounded)]
                stays = stays | seen[0].flatten(1).isnan().any(1)
                if (stays := stays | self.accepts(seen[0]) & self.accepts(seen[-1])).all():
                    break
                y = x.clone()
                own = mask if mask is None else mask[~stays]
                with numbered(((~stays).nonzero().flatten() + part.start).tolist()):
                    y[~stays] = self._in_range(self.guarded("correct", x[~stays], own))
                x = y if mask is None else torch.where(mask > 0, y, x)
            return x

        return frames.then(change)

    def project(self, x: Tensor) -> Tensor:
        """The paper's Π_δ, or as near to it as the kind can come."""
        if self.has_correction:
            x = self.correct_frames(Clip.of(x, lambda same: same)).whole()
        for _ in range(_PROJECTION_STEPS):
            if (inside := self.accepts(self.observe(x))).all():
                return x
            x = self.guarded("steer", x, None)
        images = name_images((~inside).nonzero().flatten().tolist())
        warn(f"{self.name} has no exact projection: the result is outside the band in {images}.")
        return x

    def _measured_shares(self, observed: Tensor) -> Tensor:
        """(N, K, m): the shares that `metrics` judges."""
        return self.windows.mean(observed)

    def _exposure_error(self, observed: Tensor) -> Tensor:
        """(N,): how far each image's mean value is beyond what the target allows."""
        return observed.new_zeros(len(observed))

    def _is_finite(self, name: str, result: Tensor, x: Tensor, first: int = 0) -> Tensor:
        """For each image of `x`, in a shape that broadcasts to the `result` of the method `name`.

        It warns of those that are not. It spares flat or broken images, and gradients of zero,
        since many formulas have no value there.
        """
        is_finite = result.isfinite().flatten(1).all(1)
        if not (x.is_meta or is_finite.all()):
            flat = 0 if name == "direction" else x.amin((1, 2, 3), keepdim=True)
            failed = ~is_finite & ((x - flat).abs().amax((1, 2, 3)) > 0)
            if images := (failed.nonzero().flatten() + first).tolist():
                warn(
                    f"{self.name}.{name} returned NaN or infinity for {name_images(images)}. Such "
                    "an image is left as it was. Keep divisors above zero, and run a model in "
                    "float32."
                )
        return is_finite.view(-1, *[1] * (result.ndim - 1))

    def _check(self, w: Tensor, x: Tensor) -> None:
        """Once, on the first images that are neither flat nor broken."""
        w = w[x.amax((1, 2, 3)) > x.amin((1, 2, 3))]
        if not ((w >= -1e-4).all() and ((w.sum(-1) - 1).abs() < 0.02).all()):
            raise ValueError(
                f"The statistics of {self.name} must be shares: not negative, not NaN or infinite, "
                f"and with a sum of one along the last axis. Got values from {w.min():.3g} with "
                f"sums up to {w.sum(-1).max():.3g}. Divide by the sum, and keep divisors above "
                "zero; for one quantity q in [0, 1], return q and 1 - q."
            )
        self._is_checked = len(w) > 0

    def _windowed(self, w: Tensor) -> Iterator[Tensor]:
        """The shares, w_ref and δ of each window, all (N, K, m)."""
        self.w_ref, self.delta = upload(self.w_ref, w), upload(self.delta, w)
        return (self.windows.mean(value.expand_as(w)) for value in (w, self.w_ref, self.delta))

    def _in_range(self, x: Tensor) -> Tensor:
        return x.clamp(0, 1 if self.bounded else None)

    def _wanted(self, shares: Tensor) -> Tensor:
        """The change of the shares to aim for: zero in the band, and continuous.

        It leads to w* of a band that narrows to half as the shares leave it. Steps towards the
        edge itself would never quite arrive.
        """
        w, w_ref, delta = self._windowed(shares)
        excess = ((w - w_ref).abs() - delta - _SLACK).amax((1, 2), True).clamp_min(0)
        delta = delta - (4 * excess).minimum(delta / 2)
        w_star = solve(w, (w_ref - delta).clamp_min(0), w_ref + delta)
        return self.windows.spread((w_star - w).nan_to_num(0) * (excess > 0))

    def _gradient(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The change of the shares to aim for, and the gradient along it, if there is one."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = x.detach().clone().requires_grad_()
            copying = saved_tensors_hooks(lambda one: one.detach().clone(), lambda one: one)
            with copying if self._saves_copies else nullcontext():
                w = self.observe(leaf)
            wanted = self._wanted(w.detach())
            if not w.requires_grad:
                return wanted, None
            try:
                with full_precision(x):
                    return wanted, torch.autograd.grad(w, leaf, wanted, allow_unused=True)[0]
            except RuntimeError as error:
                if self._saves_copies or "inplace" not in str(error):
                    raise
        self._saves_copies = True
        return self._gradient(x)

    def _gradient_step(self, x: Tensor, mask: Tensor | None) -> Tensor:
        """Polyak's step: as long as it takes to reach the aim if the shares were linear in x."""
        wanted, gradient = self._gradient(x)
        if gradient is None:
            self.has_gradient = False
            warn(
                f"The statistics of {self.name} have no gradient, so they cannot steer. Write "
                "them with differentiable operations, or set has_gradient = False and use tries=."
            )
            return x
        gradient = gradient.nan_to_num(0, 0, 0)
        direction = self.guarded("direction", gradient)
        direction = direction if mask is None else direction * upload(mask, x)
        gap = wanted.square().sum((1, 2)).view(-1, 1, 1, 1)
        slope = (gradient * direction).sum((1, 2, 3), keepdim=True).clamp_min(0)
        size = direction.square().mean((1, 2, 3), keepdim=True).sqrt()
        step = direction * (gap / slope.maximum(gap * size / _LONGEST_STEP)).nan_to_num(0, 0, 0)
        return torch.where(step == 0, x, self._in_range(x + step))


class Unconstrained(Constraint):
    """For an image that has no target, or no pixel to measure. It never waits for the device."""

    def __init__(self) -> None:
        super().__init__(torch.ones(1), 0.0)

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        """One share, of all there is. It is NaN for an image that holds one."""
        return x.detach().amax((1, 2, 3)).clamp(1, 1).view(-1, 1, 1)

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        return x

    def project(self, x: Tensor) -> Tensor:
        return x

    def _measured_shares(self, observed: Tensor) -> Tensor:
        return observed[..., :0]


class _EachFrame(Constraint):
    """A constraint for each frame of a clip, held for the mean over each window."""

    def __init__(self, each: Sequence[Constraint], windows: Windows):
        first = each[0]
        self._each, self.windows, self.name = each, windows, first.name
        self.w_ref = torch.cat([one.w_ref for one in each])
        self.delta = torch.cat([one.delta for one in each])
        self.gradient_steps = first.gradient_steps
        self.has_gradient, self.bounded = first.has_gradient, first.bounded

    def _by_run(
        self, act: Callable[[Constraint, slice], Tensor], frames: slice = slice(None)
    ) -> Tensor:
        """`act` for neighbours that have the same constraint, with their place among `frames`."""
        start, results = 0, []
        for one, run in itertools.groupby(self._each[frames]):
            place = slice(start, start := start + len([*run]))
            with numbered(range(len(self._each))[frames][place]):
                results.append(act(one, place))
        return torch.cat(results)

    @property
    def has_correction(self) -> bool:
        return self._each[0].has_correction

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """A kind's own way of steering acts on each frame, as far as its windows are outside."""
        if type(self._each[0]).steer is Constraint.steer:
            return super().steer(x, mask)
        w, w_ref, delta = self._windowed(self.observe(x).detach())
        amount = ((w - w_ref).abs() / (delta + _SLACK) - 1).amax((1, 2)).clamp(0, 1).nan_to_num(0)
        mask = None if mask is None else mask.expand(len(x), -1, -1, -1)
        each = self._by_run(
            lambda one, at: one.guarded("steer", x[at], None if mask is None else mask[at])
        )
        return x.lerp(each, self.windows.spread(amount).view(-1, 1, 1, 1))

    def direction(self, gradient: Tensor) -> Tensor:
        return self._each[0].guarded("direction", gradient)

    def explain(self, images: str, masked: bool) -> str:
        return self._each[0].explain(images, masked)

    def observe(self, x: Tensor, frames: slice = slice(None)) -> Tensor:
        return self._by_run(lambda one, at: one.observe(x[at]), frames)

    def correct_frames(self, frames: Clip, first: bool = True) -> Clip:
        """Each frame by itself: if all of them are in the band, so is every mean of them."""
        if self.accepts(torch.cat([self.observe(x, part) for part, x in frames])).all():
            return frames

        def change(x: Tensor, part: slice) -> Tensor:
            chunk = frames.holding(x, part)
            return self._by_run(
                lambda one, at: one.correct_frames(chunk.cut(at.start, at.stop), first).whole(),
                part,
            )

        return frames.then(change)
