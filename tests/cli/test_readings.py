"""What `vdelta score` says of a set as a whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats

from diffusers_vdelta import BlockTarget, HistogramTarget, measure, shares
from diffusers_vdelta._cli.readings import interval_of_mean, student_t
from tests.cli.shell import vdelta
from tests.files.clips import drifting, write_video


def save_set(name, variety, count=12, seed=0, change=lambda levels: levels):
    Path(name).mkdir()
    for i, blocks in enumerate(np.random.default_rng(seed).normal(128, variety, (count, 4, 4))):
        levels = blocks.repeat(4, 0).repeat(4, 1).clip(0, 255).round().astype(np.uint8)
        Image.fromarray(change(levels)).save(f"{name}/{i}.png")


@pytest.fixture
def score(capsys):
    save_set("real", 35, seed=1)

    def score(line):
        assert vdelta(f"score {line} --json") == 0
        printed = capsys.readouterr()
        return json.loads(printed.out)["set"], printed.err

    return score


def test_a_faithful_set_scores_as_the_references_do(score):
    save_set("varied", 35)
    found, said = score("varied --reference real")
    target = BlockTarget.from_images("real")
    ours, theirs = (shares(name, target).var(0).sum().sqrt().item() for name in ("varied", "real"))
    assert (found["std"], found["references"]["std"]) == pytest.approx((ours, theirs), rel=1e-4)
    assert found["spread"] == pytest.approx(ours / theirs, rel=1e-4)
    assert "collapsed" not in said
    for summary, folder in ((found, "varied"), (found["references"], "real")):
        for name in ("V_delta", "E_block"):
            values = getattr(measure(folder, target), name).double().numpy()
            expected = stats.t.interval(0.95, 11, values.mean(), stats.sem(values))
            assert summary["intervals"][name] == pytest.approx(expected, rel=1e-4)


def test_a_collapsed_set_is_named(score, capsys):
    save_set("flat", 2)
    found, said = score("flat --reference real")
    assert found["V_delta"] < 0.01 * found["references"]["V_delta"]
    assert found["spread"] == pytest.approx(2 / 35, rel=0.2)
    assert "has collapsed: its shares vary only 6% as much" in said
    assert vdelta("score flat --reference real") == 0
    printed = capsys.readouterr()
    assert f"Spread {found['spread']:.2f}" in printed.out
    assert f"{found['intervals']['E_block'][1]:.6f}" in printed.out
    assert "has collapsed" in printed.err


def test_a_collapse_under_one_of_joined_targets_is_not_hidden_by_the_other(score):
    grain = np.random.default_rng(0)
    save_set(
        "grainy",
        0,
        change=lambda x: x + (np.indices(x.shape).sum(0) % 2 * grain.integers(99)).astype(np.uint8),
    )
    found, said = score("grainy --reference real --kind both")
    assert found["spread"] > 1
    assert "vary only 0% as much" in said


def test_two_images_that_are_rather_alike_may_be_chance(score):
    save_set("two", 10, count=2)
    found, said = score("two --reference real")
    assert found["spread"] < 0.5
    assert not said


def test_the_references_are_prepared_as_they_were_for_the_target(score):
    save_set(
        "toned", 35, seed=1, change=lambda x: (0.4 * 255 + 0.2 * (255 - x)).round().astype(np.uint8)
    )
    found, _ = score("toned --reference real --invert --tones 0.4,0.6")
    assert found["spread"] == pytest.approx(1, abs=0.01)
    assert found["E_block"] == pytest.approx(found["references"]["E_block"], rel=0.01)


def test_sizes_that_the_blocks_do_not_divide_add_no_spread(score):
    Path("sizes").mkdir()
    for side in (9, 10, 15, 16):
        Image.new("L", (side, side), 128).save(f"sizes/{side}.png")
    raw = shares("sizes", BlockTarget.from_images("real")).var(0).sum().sqrt()
    assert score("sizes --reference real")[0]["std"] < 0.1 * raw


def test_histograms_of_grey_and_colour_pictures(score):
    Image.open("ref.png").save("real/colour.png")
    found, _ = score("real --reference real --kind histogram")
    assert found["spread"] == pytest.approx(1)
    assert found["V_delta"] == pytest.approx(
        measure("real", HistogramTarget.from_images("real")).V_delta.mean()
    )


def test_what_one_image_cannot_say_is_null(score, capsys):
    found, _ = score("real/0.png --reference real")
    assert (found["spread"], found["std"], {*found["intervals"].values()}) == (None, None, {None})
    found, _ = score("real --reference real/0.png")
    assert (found["spread"], found["references"]) == (None, None)
    save_set("same", 0)
    assert score("real --reference same")[0]["spread"] is None
    assert vdelta("score real --reference real/0.png") == 0
    assert "a --reference folder" in capsys.readouterr().out


def test_the_frames_of_a_video_count_as_one_draw(score):
    write_video("a.mp4", drifting(6))
    assert score("a.mp4 --reference real")[0]["intervals"]["E_block"] is None
    found, _ = score("real --reference a.mp4 --frame all")
    assert found["references"]["count"] == 6


@pytest.mark.parametrize(
    "line", ["score empty --reference ref.png", "score ref.png --reference empty"]
)
def test_an_empty_folder(line, capsys):
    Path("empty").mkdir()
    assert vdelta(line) == 2
    assert "empty holds no images" in capsys.readouterr().err


@pytest.mark.parametrize("freedom", [1, 2, 5, 39, 1000, 10**6])
def test_students_t(freedom):
    assert student_t(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=5e-4)


def test_repeating_each_value_within_its_group_does_not_narrow_the_interval():
    values, ones = torch.tensor([1.0, 2, 4, 8]), torch.ones(4)
    assert interval_of_mean(50 * values, 50 * ones) == pytest.approx(interval_of_mean(values, ones))
