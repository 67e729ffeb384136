"""`guide=True` in a run of few steps: looking for a better starting sample."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.replay import Replay
from .._diffusers.schedulers import Arguments
from .._diffusers.step import Step, as_used
from .._files.images import working
from .band_run import BandRun
from .guide import Guide, NoGradient, descent
from .noise import shuffled

# Shares of the step that would remove the whole error if the model were linear (Polyak's). Each
# costs a call and a backward pass, and one more call shows where they led: 7 calls' worth.
_MOVES = (1.0, 0.7)
_CHOICES = 7  # other starting noises, where there is no gradient

Rehearse = Callable[[Arguments], Step]  # takes a step on a copy of the scheduler


@dataclass
class Start:
    """A starting sample, and what is known of it. Each tensor has the sample's rows."""

    sample: Tensor
    model_output: Tensor
    error: Tensor  # the length of the change that the target asks of the first estimate
    move: Tensor  # the change of the sample that would remove it, if the model were linear

    def or_better(self, other: "Start") -> "Start":
        is_better = other.error < self.error
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Start(*(torch.where(is_better, new, old) for new, old in pairs))


@dataclass
class Search:
    """Tries other starting samples, and keeps for each image the one nearest to its band."""

    run: BandRun
    guide: Guide
    scheduler: SchedulerMixin
    replay: Replay
    rehearse: Rehearse
    arguments: Arguments  # of the first step
    given: Tensor  # the sample that the pipeline itself starts from

    def best(self, step: Step) -> Start:
        """`step` is the first, as it would be with no search."""
        sample, output = (self.arguments[name].detach() for name in ("sample", "model_output"))
        start = self._judge(sample, output, decodes=True)
        if not start.error.any():
            return start
        try:
            return self._descend(start)
        except NoGradient as error:
            obstacle = error.with_traceback(None)  # which would keep the graph in memory
        chosen = self._choose(start, step)
        instead = f"It chooses the best of {_CHOICES + 1} starting noises instead"
        self.guide.give_up(obstacle, instead if chosen else None)
        return chosen or start

    def _descend(self, start: Start) -> Start:
        with self.guide.differentiating():
            start.move = self._try(start.sample, differentiates=True).move
            for i, share in enumerate(_MOVES, 1):
                move = share * start.move
                start = start.or_better(self._try(start.sample + move, i < len(_MOVES), True))
        return start

    def _choose(self, start: Start, step: Step) -> Start | None:
        """Only the noise is drawn anew, not a source picture. None if that has no effect."""
        noise = working(self.given) - step.alpha * step.clean
        is_ours = self._by_value(noise.new_ones(())) != 0
        best = last = start
        for i in range(_CHOICES):
            tried = self._try(start.sample + is_ours * (shuffled(noise, i) * step.sigma - noise))
            if torch.equal(tried.model_output, last.model_output):
                return None
            best, last = best.or_better(tried), tried
        return best

    def _try(self, sample: Tensor, differentiates: bool = False, decodes: bool = False) -> Start:
        sample = sample.to(self.given.dtype).detach().requires_grad_(differentiates)
        output = self.replay.first_step((self.given.detach(), sample))["model_output"]
        if differentiates and not output.requires_grad:
            raise NoGradient.detached()
        return self._judge(sample, output, decodes)

    def _judge(self, sample: Tensor, output: Tensor, decodes: bool) -> Start:
        """The result has a `move` if `sample` requires a gradient."""
        layout, space = self.run.layout, self.run.space
        with torch.set_grad_enabled(sample.requires_grad):
            step = self.rehearse({**self.arguments, "sample": sample, "model_output": output})
        wanted = space.probe(layout.unpack(as_used(self.scheduler, step.clean.detach())), decodes)
        error = self._by_value(layout.lengths(wanted)).flatten(1).amax(1)
        move = torch.zeros_like(step.clean)
        if sample.requires_grad:
            gradient = self.guide.gradient(
                lambda: space.linear_view(layout.unpack(step.clean)), sample, wanted
            )
            move = step.sigma * descent(layout, gradient, wanted, step.sigma)
        error = error.view(-1, *[1] * (sample.ndim - 1))
        return Start(sample.detach(), output.detach(), error, move)

    def _by_value(self, values: Tensor) -> Tensor:
        """One value for each frame, as one for each element of the sample that is ours."""
        layout = self.run.layout
        return layout.pack(values.expand(layout.unpack(self.given).shape))
