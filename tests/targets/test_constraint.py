"""A user's own code that works in place, or returns NaN or the wrong shape."""

import itertools

import pytest
import torch

from diffusers_vdelta import (
    ClipTarget,
    Constraint,
    FeatureTarget,
    Target,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    enforce,
    measure,
)
from diffusers_vdelta._targets.binding import bind
from tests.support import gaussian_pipeline, may_be_forced, picture, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the band")

X = torch.cat([picture(16, seed=seed) for seed in range(3)])
WARM = [0.45, 0.3, 0.25]


def hues(x):
    return x.mean((2, 3)) / x.mean((2, 3)).sum(1, keepdim=True)


def balanced(x, mask=None):
    return x * (torch.tensor(WARM) / hues(x))[..., None, None]


def kind(**methods):
    """A target whose constraint has `methods`, which are not given `self`."""
    members = {name: staticmethod(f) for name, f in ({"statistics": hues} | methods).items()}
    own = type("Own", (Constraint,), members)
    return type("Own", (Target,), {"bind": lambda self, like: own(self.w_ref, self.delta)})(
        WARM, 0.01
    )


def scribbling(function):
    def scribble(*tensors):
        result = function(*(x if x is None else x.clone() for x in tensors))
        for x in tensors:
            if x is not None:
                x.zero_()
        return result

    return scribble


def sample(target):
    with constrain(pipe := gaussian_pipeline(16), target):
        return torch.tensor(pipe(3, seeded(), 5, "np").images)


METHODS = {"statistics": hues, "steer": balanced, "correct": balanced, "direction": lambda g: 2 * g}


@pytest.mark.parametrize("name", METHODS)
@may_be_forced
def test_working_in_place_changes_nothing(name):
    def results(method):
        target, x, free = kind(**{name: method}), X.clone(), torch.full((1, 1, 16, 16), 0.5)
        steered = [bind(one, x, 3).steer(x, free) for one in (target, ClipTarget(target, 2))]
        found = [*steered, measure(x, target).E_block, enforce(x, target), sample(target)]
        assert torch.equal(x, X) and (free == 0.5).all()
        return found

    torch.testing.assert_close(results(scribbling(METHODS[name])), results(METHODS[name]))


def test_a_function_may_overwrite_what_its_gradient_needs():
    def results(function):
        x = X.clone()
        target = FeatureTarget.from_image(x[:1], function, 0.001)
        y = bind(target, x).steer(x)
        assert torch.equal(x, X) and not torch.equal(y, X)
        return y

    in_place = results(lambda x: hues(x.exp_().sub_(1)))
    torch.testing.assert_close(in_place, results(lambda x: hues(x.exp() - 1)))


def failing(function, value, rows, after=0):
    calls = itertools.count()

    def fail(*tensors):
        result = function(*tensors).clone()
        if next(calls) >= after:
            result[rows] = value
        return result

    return fail


@pytest.mark.parametrize("window", [1, 2])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", ["statistics", "steer", "direction"])
def test_an_image_that_gets_no_finite_result_stays_with_one_warning(name, value, window):
    target = kind(**{name: failing(METHODS[name], value, 2, after=name == "statistics")})
    bound = bind(ClipTarget(target, window), X, 3)
    bound.measure(X)
    with pytest.warns(VDeltaWarning, match=f"Own.{name} returned NaN .* image 2\\.") as told:
        y, _ = bound.steer(X), bound.steer(X)
    assert len(told) == 1 and y.isfinite().all()
    assert torch.equal(y[2], X[2]) and not torch.equal(y[0], X[0])


def test_a_correction_that_fails_names_the_image_and_leaves_it():
    x = torch.cat([balanced(X[:1]) / 2, X[1:2]])
    with pytest.warns(VDeltaWarning) as told:
        assert torch.equal(enforce(x, kind(correct=failing(balanced, torch.inf, 0))), x)
    assert sum("correct returned NaN or infinity for image 1." in str(w.message) for w in told) == 1


@pytest.mark.parametrize("name", ["statistics", "steer"])
def test_a_wrapped_run_blames_the_target_once(name):
    pipe, target = gaussian_pipeline(16), kind(**{name: failing(METHODS[name], torch.nan, 1, 2)})
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target)
    with pytest.warns(VDeltaWarning) as told:
        assert torch.tensor(pipe(2, seeded(), 6, "np").images).isfinite().all()
    (said,) = [str(one.message) for one in told if "NaN" in str(one.message)]
    assert said.startswith(f"Own.{name} returned NaN or infinity for image 1.")


@pytest.mark.parametrize("wrong", [lambda x, *_: x[:1], lambda x, *_: None])
@pytest.mark.parametrize("name", ["steer", "correct", "direction"])
def test_the_wrong_shape_is_refused(name, wrong):
    with pytest.raises(ValueError, match=f"Own.{name} must return a tensor of the shape"):
        sample(kind(**{"steer": lambda x, mask: x} if name == "correct" else {}, **{name: wrong}))
