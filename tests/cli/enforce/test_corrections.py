"""`vdelta enforce` with --exact, --follow and --lut."""

from fractions import Fraction
from pathlib import Path

import av
import av.filter
import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import ClipTarget, HistogramTarget, Target, measure
from tests.cli.shell import vdelta
from tests.files.clips import drifting, scene, shown, to_bytes, write_video
from tests.targets.histogram.test_drift import SOURCE, mildly, with_object

pytestmark = pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
HOLD = "--reference source.png --kind histogram"


@pytest.fixture(autouse=True)
def pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(SOURCE).save("source.png")
    Image.fromarray(mildly(with_object(SOURCE))).save("edit.png")


def graded(pixels, table):
    """By FFmpeg's reader of .cube files."""
    graph, frame = av.filter.Graph(), av.VideoFrame.from_ndarray(pixels)
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format="rgb24", time_base=Fraction(1)
    )
    graph.link_nodes(source, graph.add("lut3d", table), graph.add("buffersink")).configure()
    graph.push(frame)
    return graph.pull().to_ndarray(format="rgb24").astype(float)


def test_a_picture_that_stops_short_is_saved_and_exact_is_another_result(capsys):
    assert vdelta(f"enforce edit.png {HOLD} --out out.png") == 0
    said = capsys.readouterr()
    assert (len(said.err.splitlines()), said.err.count("--exact")) == (1, 1)
    assert "within the band" not in said.out
    assert np.abs(Image.open("out.png") - with_object(SOURCE).astype(float)).mean() < 1
    assert vdelta(f"enforce edit.png {HOLD} --exact --out out.png") == 2
    assert vdelta(f"enforce edit.png {HOLD} --exact --overwrite --out out.png") == 0
    assert vdelta(f"score out.png {HOLD} --check") == 0


def test_many_that_stop_short_are_named_in_one_warning(capsys):
    Image.fromarray(mildly(with_object(SOURCE, size=70))).save("larger.png")
    assert vdelta(f"enforce edit.png source.png larger.png {HOLD} --out out") == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "--exact" in line)
    worst = measure("out/larger.png", HistogramTarget.from_image(SOURCE)).max_deviation.item()
    assert f"leaves {Path('out/edit.png')}, {Path('out/larger.png')} outside" in line
    assert f"up to {worst:.3f}" in line


def test_a_table_gives_the_corrected_picture_also_when_that_is_there_already():
    assert vdelta(f"enforce edit.png {HOLD} --out out.png") == 0
    assert vdelta(f"enforce edit.png {HOLD} --out out.png --lut look.cube") == 0
    given, result = (np.array(Image.open(name)) for name in ("edit.png", "out.png"))
    assert (
        np.abs(graded(given, "look.cube") - result).mean()
        < 0.7
        < np.abs(given - 1.0 * result).mean()
    )
    assert vdelta(f"enforce edit.png {HOLD} --out other.png --lut look.cube") == 2


def test_a_table_holds_a_steady_cast_of_a_video():
    Image.fromarray(to_bytes(scene())).save("source.png")
    write_video("in.mp4", drifting(5)[-1:] * 4)
    assert vdelta(f"enforce in.mp4 {HOLD} --window 3 --out out.mp4 --lut look.cube") == 0
    assert np.abs(graded(drifting(5)[-1], "look.cube") - scene()).mean() < 1.5


@pytest.mark.parametrize(
    ("flags", "cause", "is_saved"),
    [
        ("edit.png --reference source.png --lut t.cube", "where a pixel is", True),
        ("in.mp4 --reference in.mp4 --kind histogram --lut t.cube", "frame to frame", True),
        (f"edit.png in.mp4 {HOLD} --lut t.cube", "of 2 files", False),
        (f"edit.png {HOLD} --lut t.png", "End t.png in .cube", False),
    ],
)
def test_what_one_table_cannot_hold_is_said(flags, cause, is_saved, tmp_path, capsys):
    write_video("in.mp4", drifting(8))
    assert vdelta(f"enforce {flags} --out out") == 2
    assert cause in capsys.readouterr().err
    assert (any(tmp_path.glob("out/*")), any(tmp_path.glob("t.*"))) == (is_saved, False)


def test_follow(capsys):
    source = [*drifting(3), *(frame[::-1] // 2 + 20 for frame in drifting(3))]
    write_video("source.mp4", source)
    write_video("in.mp4", [to_bytes(frame * [0.9, 1, 1.1]) for frame in source])
    flags = "--reference source.mp4 --follow --kind histogram"
    assert vdelta(f"enforce in.mp4 {flags} --out out.mp4") == 0
    assert np.abs((1.0 * shown("out.mp4") - shown("source.mp4")).mean((1, 2))).max() < 1.5
    assert vdelta(f"target {flags} --out t.json") == 0
    assert Target.load("t.json") == ClipTarget.following("source.mp4")
    assert vdelta("enforce in.mp4 --target t.json --follow --out other.mp4") == 2
    assert "with --reference" in capsys.readouterr().err


def test_abbreviations_keep_their_meaning():
    assert vdelta("enforce edit.png --reference source.png --ex free --l --out out.webp") == 0
