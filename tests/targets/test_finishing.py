"""Several bands that take turns, and that may conflict."""

import pytest
import torch

from diffusers_vdelta import (
    BlockTarget,
    VDeltaScheduler,
    VDeltaWarning,
    enforce,
    measure,
    project,
)
from tests.support import gaussian_pipeline, picture, seeded
from tests.targets.test_joint import X


def test_projecting_onto_bands_that_conflict_warns_once():
    both = BlockTarget.from_masses([[3], [1]], 0.01) & BlockTarget.from_masses([[1], [3]], 0.01)
    with pytest.warns(VDeltaWarning, match="leaves images 0, 1 outside one of them") as caught:
        project(X.expand(2, -1, -1, -1), both)
    assert len(caught) == 1


def test_the_papers_rule_warns_of_a_conflict_only_at_the_end_of_a_run():
    both = BlockTarget.from_masses([[3], [2]], 0.01) & BlockTarget.from_masses([[2], [3]], 0.01)
    pipe = gaussian_pipeline(8)
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, both, "sample")
    with pytest.warns(VDeltaWarning, match="The run ends with.*joined targets may") as caught:
        pipe(1, seeded(), 3)
    assert len(caught) == 1


def test_crossing_grids_that_no_smooth_change_meets_are_named():
    z, other = (torch.randn(1, 4, 12, 12, generator=seeded(seed)) for seed in (0, 1))
    a, b = (BlockTarget.from_latents(z, blocks, 0.003) for blocks in ((2, 2), (3, 3)))
    with pytest.warns(VDeltaWarning, match="the joined targets cannot both.*grids that nest"):
        assert measure(enforce(other, a & b), b).in_band.all()


def test_projecting_in_turn_keeps_the_total():
    both = BlockTarget.from_masses([[3], [1]], 0.01) & BlockTarget.from_masses([[3, 1]], 0.01)
    p = (picture(24, channels=1)[0, 0] ** 4).double()
    q = project(p, both)
    assert q.sum() == pytest.approx(p.sum())
    assert [q[:12].sum() / q.sum(), q[:, :12].sum() / q.sum()] == pytest.approx(
        [0.75] * 2, abs=0.0101
    )
