"""`log.plot`."""

import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    ClipTarget,
    FeatureTarget,
    HistogramTarget,
    VDeltaCallback,
    VDeltaLog,
    constrain,
    measure,
)
from tests.support import gaussian_pipeline, may_be_forced, picture, seeded

pytestmark = may_be_forced
TARGET = BlockTarget.from_image(picture(), delta=0.002)


def run(target=TARGET, steps=5, **options):
    with constrain(pipe := gaussian_pipeline(16), target, **options) as log:
        pipe(3, seeded(), steps)
    return log


def column(log, name):
    return np.array([row[name] for row in log]).reshape(-1, 3)


def lines(axis):
    return {line.get_label(): line for line in axis.lines}


def test_two_runs_with_their_means_ranges_bound_and_legend():
    log, stock = run(), run(mode="observe")
    figure = log.plot(compare={"stock": stock})
    curves = {
        "projected, before each projection": (log, "before"),
        "projected, after": (log, "after"),
        "stock": (stock, "before"),
    }
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [*curves, "the bound mδ"]
    for axis, metric in zip(figure.axes, ("V", "V_delta", "E_block"), strict=True):
        for (label, (one, when)), area in zip(curves.items(), axis.collections, strict=True):
            values, edge = column(one, f"{metric}_{when}"), area.get_paths()[0].vertices
            assert lines(axis)[label].get_ydata() == pytest.approx(values.mean(1))
            at_1 = edge[edge[:, 0] == 1, 1]
            assert (at_1.min(), at_1.max()) == pytest.approx((values[1].min(), values[1].max()))
    drawn = lines(figure.axes[2])
    assert drawn["the bound mδ"].get_ydata() == pytest.approx([16 * 0.002] * 2)
    assert drawn["stock"].get_color() != drawn["projected, after"].get_color()


def test_a_run_that_was_only_observed_has_one_curve():
    callback = VDeltaCallback(TARGET)
    for log in (run(mode="observe", callback=callback), callback.log):
        assert [*lines(log.plot().axes[2])] == ["observed", "the bound mδ"]


def test_it_draws_into_the_users_axes(tmp_path):
    figure = Figure()
    axes = figure.subfigures(1, 2)[1].subplots(3, 1, squeeze=False)
    axes[0, 0].set_ylabel("mine")
    assert (
        run().plot(axes=axes) is run(mode="observe").plot(tmp_path / "a.pdf", axes=axes) is figure
    )
    assert [axis.get_ylabel() for axis in axes.flat] == ["mine", "V_δ", "E_block"]
    assert len({line.get_color() for line in axes[1, 0].lines}) == 2
    names = [text.get_text() for text in axes[2, 0].get_legend().get_texts()]
    assert (names.count("observed"), names.count("the bound mδ")) == (1, 1)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_runs_of_different_lengths_are_drawn_against_their_share():
    axis = run().plot(compare={"short": run(steps=3, mode="observe")}).axes[1]
    assert [list(line.get_xdata()) for line in axis.lines[1:]] == [
        [0, 0.25, 0.5, 0.75, 1],
        [0, 0.5, 1],
    ]
    assert axis.get_xlabel() == "share of the run"


def test_another_target_is_named_and_has_its_own_bound():
    wide = pickle.loads(
        pickle.dumps(run(BlockTarget.from_image(picture(), delta=0.004), mode="observe"))
    )
    drawn = lines(run().plot(compare={"wide": wide}).axes[2])
    assert drawn["the bound mδ of projected"].get_ydata()[0] == pytest.approx(0.032)
    assert drawn["the bound mδ of wide (another target)"].get_ydata()[0] == pytest.approx(0.064)


def halves(x):
    return torch.stack([half.mean((1, 2, 3)) for half in x.chunk(2, 3)], 1)


@pytest.mark.parametrize(
    ("target", "bound"),
    [
        (BlockTarget.from_image(picture(), (3, 3), "10%", "each"), 0.1),
        (HistogramTarget.from_image(picture(), 8, 0.02), 0.16),
        (FeatureTarget(halves, [1, 1], 0.05), 0.1),
        (ClassTarget([0.5, 0.5], lambda x: torch.arange(len(x)) % 2, 0.2), 0.4),
        (ClipTarget(TARGET) & HistogramTarget.from_image(picture(), 8, 0.02), 0.192),
        ([TARGET, None, BlockTarget.from_masses([[1, 1]], 0.03)], 0.06),
    ],
)
def test_the_bound_of_each_kind(target, bound):
    line = lines(run(target, 2, mode="observe").plot().axes[2])["the bound mδ"]
    assert line.get_ydata()[0] == pytest.approx(bound)


def test_further_tries_keep_the_whole_list_of_targets():
    log = run([None, TARGET, None], tries=2)
    mean = log.plot().axes[2].lines[0].get_ydata()
    assert mean == pytest.approx(column(log, "E_block_before")[:, 1])


def test_a_lost_image_does_not_take_the_curve_with_it():
    log, metrics = VDeltaLog(), measure(picture(seed=1).expand(2, -1, -1, -1), TARGET)
    metrics.E_block[1] = torch.nan
    log._record.add(0, 9, lambda: (metrics, metrics))
    assert list(log.plot().axes[2].lines[0].get_ydata()) == [metrics.E_block[0]]


def test_bad_input():
    log = run(steps=2)
    with pytest.raises(ValueError, match="The log 'stock' is empty"):
        log.plot(compare={"stock": VDeltaLog()})
    for compare in (log, [log], {"stock": VDeltaCallback()}):
        with pytest.raises(TypeError, match="logs by name"):
            log.plot(compare=compare)
    for axes in (Figure().subplots(), Figure().subplots(2), "abc"):
        with pytest.raises(ValueError, match="three Matplotlib axes"):
            log.plot(axes=axes)
