"""A target as a value: saved, copied, compared and frozen."""

import copy
import inspect
import pickle

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler

from diffusers_vdelta import (
    ClipTarget,
    HistogramTarget,
    Target,
    VDeltaScheduler,
    measure,
)
from tests.targets.test_target import GREY, WARM, Declared, Hues, OwnBlocks, X, hues


@pytest.mark.parametrize(
    "make",
    [
        lambda: Hues(WARM, "10%"),
        lambda: Declared(WARM, extra={1: (np.ones(2), torch.arange(2), "a")}),
        lambda: OwnBlocks.from_image(X[0]),
        lambda: OwnBlocks.from_image(X[0]) & Hues(WARM) & HistogramTarget.from_image(X[0]),
        lambda: ClipTarget({0: Hues(WARM), 2: Hues(GREY)}, 2),
    ],
)
def test_it_is_stored_and_copied_whole(make, tmp_path):
    target = make()
    target.save(tmp_path / "target.json")
    VDeltaScheduler.wrap(DDPMScheduler(), target).save_pretrained(tmp_path)
    scheduler = type(VDeltaScheduler.wrap(DDPMScheduler(), target)).from_pretrained(tmp_path)
    copies = [
        Target.load(tmp_path / "target.json"),
        type(target).load(tmp_path / "target.json"),
        pickle.loads(pickle.dumps(target)),
        copy.deepcopy(target),
        scheduler._vdelta_options.target,
        make(),
    ]
    assert {*copies} == {target} and target != Hues(GREY)
    for other in copies:
        assert type(other) is type(target)
        assert torch.equal(measure(X, other).E_block, measure(X, target).E_block)
    with pytest.raises(AttributeError):
        target.delta = 1


def test_constructors_keep_their_signatures():
    assert [*inspect.signature(ClipTarget).parameters] == ["keyframes", "window"]
    assert [*inspect.signature(Declared).parameters] == ["w_ref", "delta", "extra"]


def test_code_in_an_attribute_is_compared_and_pickled_but_not_saved(tmp_path):
    target = Declared(WARM, extra=hues)
    assert pickle.loads(pickle.dumps(target)) == target != Declared(WARM, extra=len)
    with pytest.raises(ValueError, match=r"function.*extra.*to_fields"):
        target.save(tmp_path / "target.json")
    assert not [*tmp_path.iterdir()]
