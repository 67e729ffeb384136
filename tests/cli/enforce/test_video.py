"""Videos and animations through the commands."""

import json

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import ClipTarget, HistogramTarget, measure
from tests.cli.shell import contents, vdelta
from tests.files.clips import (
    decode,
    drifting,
    played,
    save_animation,
    scene,
    shown,
    sound_of,
    to_bytes,
    write_video,
)

HOLD = "--reference first.png --kind histogram --delta 0.02 --window 3"


@pytest.fixture(autouse=True)
def first(folder):
    Image.fromarray(to_bytes(scene())).save("first.png")


def cast(frames):
    return np.abs(np.mean(frames, (1, 2))[:, :3] - scene().mean((0, 1))).max()


def test_a_drifting_video_is_cured_and_scored(capsys):
    write_video("in.mp4", drifting(), sound="aac")
    assert vdelta(f"score in.mp4 {HOLD} --check") == 1
    assert vdelta(f"enforce in.mp4 {HOLD} --out out.mp4") == 0
    assert cast(shown("out.mp4")) < 4 < 15 < cast(shown("in.mp4"))
    assert sound_of("out.mp4") == sound_of("in.mp4")
    capsys.readouterr()
    assert vdelta(f"score out.mp4 {HOLD} --check --json") == 0
    rows = json.loads(capsys.readouterr().out)["images"]
    expected = measure("out.mp4", ClipTarget(HistogramTarget.from_image("first.png", 16, 0.02), 3))
    assert [row["frame"] for row in rows] == [*range(8)]
    assert [row["max_deviation"] for row in rows] == pytest.approx(expected.max_deviation.tolist())


@pytest.mark.parametrize("suffix", [".gif", ".webp", ".png"])
def test_an_animation_keeps_its_frames(suffix, folder):
    save_animation(folder / f"in{suffix}", drifting(5), duration=[40, 80, 40, 120, 40])
    assert vdelta(f"enforce in{suffix} {HOLD} --exact --out out") == 0
    before = contents(folder)
    assert vdelta(f"enforce in{suffix} {HOLD} --exact --out out") == 0
    assert contents(folder) == before
    frames, delays = played(f"out/in{suffix}")
    assert (cast(frames) < 4, delays) == (True, [40, 80, 40, 120, 40])


def test_a_chain_comes_out_apart_or_joined_and_goes_on(folder, capsys):
    frames = drifting(8)
    for name, own in (("2.mkv", frames[:4]), ("10.mkv", frames[4:])):
        write_video(name, own)
    line = f"enforce 10.mkv 2.mkv {HOLD} --lossless"
    assert vdelta(f"{line} --out joined.mov") == vdelta(f"{line} --out out") == 0
    assert "counting order" in capsys.readouterr().err
    assert np.array_equal(shown("joined.mov"), [*shown("out/2.mkv"), *shown("out/10.mkv")])
    (folder / "out/10.mkv").unlink()
    kept = (folder / "out/2.mkv").stat().st_mtime_ns
    assert vdelta(f"{line} --out out") == 0
    assert np.array_equal(shown("joined.mov")[4:], shown("out/10.mkv"))
    assert (folder / "out/2.mkv").stat().st_mtime_ns == kept


def test_frames_become_a_video(folder):
    (folder / "in").mkdir()
    for index, frame in enumerate(drifting(4)):
        Image.fromarray(frame).save(f"in/{index + 8}.png")
    assert vdelta(f"enforce in {HOLD} --fps 30000/1001 --out out.mp4") == 0
    assert [f.time for f in decode("out.mp4")] == pytest.approx(np.arange(4) * 1001 / 30000)


@pytest.mark.parametrize(("flag", "index"), [("", 0), ("--frame 2", 2), ("--frame -1", 3)])
def test_a_frame_of_a_video_is_the_reference(flag, index):
    write_video("in.mkv", drifting(4), "ffv1", pix_fmt="bgr0")
    assert vdelta(f"target --reference in.mkv {flag} --kind histogram --out t.json") == 0
    assert HistogramTarget.load("t.json") == HistogramTarget.from_image(drifting(4)[index])
    assert vdelta("target --reference in.mkv --frame 4") == 2


@pytest.mark.parametrize(("name", "status"), [("cut.mkv", 2), ("flat.mkv", 1)])
def test_a_failure_is_one_line_and_leaves_no_file(name, status, folder, capfd):
    write_video("flat.mkv", [np.full((16, 16, 3), 128, np.uint8)] * 2)
    (folder / "cut.mkv").write_bytes(write_video(folder / "in.mkv", drifting()).read_bytes()[:-900])
    before = contents(folder)
    assert vdelta(f"enforce {name} {HOLD} --lossless --exact --out out/out.mp4") == status
    (line,) = (
        line
        for line in capfd.readouterr().err.splitlines()
        if "frame/s" not in line and line.strip()
    )
    assert name in line
    assert contents(folder) == before


@pytest.mark.parametrize("out", ["out.mp4", "out.gif"])
def test_a_full_disk_names_the_result(out, folder, capsys):
    resource = pytest.importorskip("resource")
    write_video("in.mp4", drifting())
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        status = vdelta(f"enforce in.mp4 {HOLD} --out {out}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, contents(folder)) == (2, before)
    assert f"Cannot write {out}" in capsys.readouterr().err
