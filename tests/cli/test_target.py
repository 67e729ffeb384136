"""Every command takes every kind of target."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, measure
from diffusers_vdelta._targets.target import Target
from tests.cli.shell import save_picture, vdelta
from tests.support import may_be_forced

B, H = BlockTarget.from_image, HistogramTarget.from_image
KINDS = {
    "--reference ref.png --delta 10% --channels each --exposure 0.02 --ignore mask.png": lambda: B(
        "ref.png", delta="10%", channels="each", exposure=0.02, ignore="mask.png"
    ),
    "--reference ref.png --blocks mask.png --invert --tones .1,.7 --crop 5:4 --delta 1%": lambda: B(
        "ref.png", "mask.png", "1%", invert=True, tones=(0.1, 0.7), crop=(5, 4)
    ),
    "--reference grid.csv --brightness 0.4": lambda: BlockTarget.from_masses(
        [[2, 3], [3, 4]], brightness=0.4
    ),
    "--target grid.csv": lambda: BlockTarget.from_masses([[2, 3], [3, 4]]),
    "--reference ref.png --kind histogram --bins 8 --delta 0.03 --ignore mask.png": lambda: H(
        "ref.png", 8, 0.03, ignore="mask.png"
    ),
    "--reference ref.png --kind both --blocks 2x2 --delta 0.02 --bin-delta 0.05": lambda: (
        H("ref.png", delta=0.05) & B("ref.png", (2, 2), 0.02)
    ),
    "--keyframe 0 ref.png --keyframe -1 in/frame2.png --window 2": lambda: ClipTarget(
        {0: B("ref.png"), -1: B("in/frame2.png")}, 2
    ),
}
FRAMES = ["frame2.png", "frame9.png", "frame10.png"]


@pytest.mark.parametrize("flags", KINDS)
@may_be_forced
def test_make_score_and_enforce(flags, folder, capsys, monkeypatch):
    monkeypatch.setattr("diffusers_vdelta._files.images.STRIP_PIXELS", 32 * 13)
    Image.fromarray(np.tri(32, k=-14, dtype=bool)).save("mask.png")
    (folder / "grid.csv").write_text("2;3\r\n3;4\r\n", encoding="utf-8-sig")
    for seed, name in enumerate(FRAMES, 1):
        save_picture(f"in/{name}", seed)
    assert vdelta(f"target {flags} --out t.json") == 0
    target = KINDS[flags]()
    assert Target.load("t.json") == target

    capsys.readouterr()
    assert vdelta("score in --target t.json --json --check") == 1
    rows = {row["file"][3:]: row for row in json.loads(capsys.readouterr().out)["images"]}
    for name, values in measure([f"in/{name}" for name in FRAMES], target)._asdict().items():
        assert [rows[frame][name] for frame in FRAMES] == pytest.approx(values.tolist(), abs=1e-5)

    assert vdelta("enforce in --target t.json --exact --out fixed") == 0
    assert measure([f"fixed/{name}" for name in FRAMES], target).in_band.all()
    assert vdelta("score fixed --target t.json --check") == 0


def test_previews_and_heat_maps(folder):
    assert vdelta("target --reference ref.png --kind both --out t.json --preview t.png") == 0
    assert vdelta("score ref.png --target t.json --heatmap map.png --check") == 0
    assert Image.open("t.png").format == "PNG"
    assert Image.open("map.png").size == (1100, 450)  # the bins, and the blocks


@pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
def test_generate_with_a_histogram_and_a_sheet(folder, no_plot):
    flags = "--reference ref.png --kind histogram --bins 4"
    line = f"generate {flags} --steps 3 --count 1 --out out --sheet sheet.png"
    assert vdelta(line) == vdelta(f"{line} --count 2") == 0
    assert measure("out/00000.png", H("ref.png", 4)).in_band.all()
    assert Image.open("sheet.png").format == "PNG"


def test_enforce_replaces_only_its_own_results(folder, capsys):
    save_picture("a/x.jpg", 1)
    save_picture("b/x.png", 2)
    (folder / "b/y.heic").write_text("no image")
    line = "enforce a b --reference ref.png --out out"
    assert vdelta(line) == 2
    assert "y.heic cannot be read" in capsys.readouterr().err
    assert measure(["out/a/x.png", "out/b/x.png"], B("ref.png")).in_band.all()
    (folder / "b/y.heic").unlink()
    assert (vdelta(f"{line} --delta 1%"), vdelta(f"{line} --overwrite")) == (2, 0)
    assert vdelta("enforce a/x.jpg --reference ref.png --out one.png") == 0
    assert (folder / "one.png").read_bytes() == (folder / "out/a/x.png").read_bytes()


@pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
def test_enforce_saves_nothing_outside_the_band(folder):
    Image.new("RGB", (32, 32), "grey").save("flat.png")
    assert vdelta("enforce flat.png --reference ref.png --kind histogram --exact --out out") == 1
    assert not (folder / "out").exists()


@pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
def test_advice_names_flags(capsys):
    page = Image.new("RGBA", (64, 64))
    ImageDraw.Draw(page).line([(5, 5), (60, 40)], "black")
    page.save("pen.png")
    assert vdelta("target --reference pen.png") == 0
    printed = capsys.readouterr().err
    assert "--invert" in printed
    assert "=" not in printed


@pytest.mark.parametrize("command", ["score in", "enforce in --out out", "target"])
def test_long_work_has_a_bar_with_a_total(command, monkeypatch, capsys):
    for name in FRAMES:
        save_picture(f"in/{name}")
    monkeypatch.setattr("diffusers_vdelta._files.formats.PATIENCE", 0)
    assert vdelta(f"{command} --reference {'in' if command == 'target' else 'ref.png'}") == 0
    assert "0/3" in capsys.readouterr().err
