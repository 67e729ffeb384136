"""A video that is damaged, cut or unfit is refused with the cause."""

import av
import numpy as np
import pytest

from diffusers_vdelta._files.formats import open_media
from tests.files.clips import (
    drifting,
    frames_of,
    losses,
    record,
    write_video,
)


@pytest.mark.parametrize("name", ["a.mp4", "fast.mp4", "a.mkv", "a.webm"])
@pytest.mark.parametrize("damage", ["cut", "cut early", "overwritten"])
def test_damage_is_named(name, damage, tmp_path):
    codec = "libvpx-vp9" if "webm" in name else "libx264"
    options = {"movflags": "faststart"} if "fast" in name else None
    path = write_video(tmp_path / name, drifting(12), codec, options=options)
    data = bytearray(path.read_bytes())
    middle = len(data) // 2
    if damage == "overwritten":
        data[middle : middle + len(data) // 4] = b"\xff" * (len(data) // 4)
    path.write_bytes(data[: {"cut": -len(data) // 10, "cut early": 60}.get(damage)])
    with pytest.raises(ValueError, match=rf"{name} is (truncated or )?damaged"):
        frames_of(path)
    assert av.logging.get_level() is None


@pytest.mark.parametrize(("transfer", "name"), [(16, "PQ"), (18, "HLG")])
def test_hdr_is_refused(transfer, name, tmp_path):
    path = write_video(tmp_path / "a.mp4", drifting(1), pix_fmt="yuv420p10le", color_trc=transfer)
    with pytest.raises(ValueError, match=rf"HDR \({name}\).*SDR"):
        open_media(path)


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "huge.y4m").write_bytes(b"YUV4MPEG2 W8400 H8000 F25:1 C420\nFRAME\n")
    with pytest.raises(ValueError, match=r"huge\.y4m is 8400×8000, beyond the limit"):
        open_media(tmp_path / "huge.y4m")
    monkeypatch.setattr("diffusers_vdelta._files.media.MAX_FRAMES", 3)
    with pytest.raises(ValueError, match="limit of 3 frames"):
        open_media(write_video(tmp_path / "a.mkv", drifting(4)))


OPEN_GROUPS = "open-gop=1:keyint=8:min-keyint=8:scenecut=0:b-adapt=0:bframes=3:repeat-headers=1"


@pytest.mark.parametrize("first", [3, 5])
@pytest.mark.parametrize(
    ("codec", "options"),
    [
        ("libx264", {"x264-params": OPEN_GROUPS}),
        ("libx265", {"x265-params": f"{OPEN_GROUPS}:log-level=none"}),
        ("mpeg2video", {"g": "8", "bf": "3"}),
    ],
)
def test_a_cut_broadcast_starts_at_its_first_whole_frame(codec, options, first, tmp_path):
    whole = record(tmp_path / "whole.ts", None, count=20, codec=codec, options=options)
    with av.open(str(whole)) as file:
        start = list(file.demux())[first].pos  # the second key frame is packet 5
    data = whole.read_bytes()
    (cut := tmp_path / "cut.ts").write_bytes(data[: 3 * 188] + data[start:])
    assert np.array_equal(frames_of(cut), frames_of(whole)[8:])
    lost = losses([cut], tmp_path / "out.mp4")[1]
    assert lost == ({"start, which cannot be decoded"} if first < 5 else set())


@pytest.mark.parametrize(
    ("name", "codec", "into"),
    [
        ("a.ts", "libx264", 50),
        ("a.m2ts", "libx264", 50),
        ("a.avi", "mpeg4", -8),
        ("a.flv", "flv", 0),
        ("a.wmv", "wmv2", 0),
        ("a.ogv", "libvpx", 0),
        ("a.mxf", "mpeg2video", 0),
        ("a.y4m", "rawvideo", 50),
    ],
)
def test_a_file_that_ends_near_the_start_of_a_frame_is_refused(name, codec, into, tmp_path):
    path = record(tmp_path / name, None, count=30, codec=codec, options={"g": "3"})
    assert len(open_media(path)) == 30
    with av.open(str(path)) as file:
        starts = [packet.pos for packet in file.demux() if packet.pos]
    path.write_bytes(path.read_bytes()[: starts[-2] + into])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        frames_of(path)


def test_a_stream_that_ends_inside_its_last_frame_is_refused(tmp_path):
    path = record(tmp_path / "a.ts", None, options={"crf": "1"})
    path.write_bytes(path.read_bytes()[: -2 * 188])
    with pytest.raises(ValueError, match=r"a\.ts is truncated"):
        frames_of(path)
