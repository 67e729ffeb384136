"""Reading and writing videos, against what PyAV itself finds in the files."""

import sys
from contextlib import closing, nullcontext

import av
import numpy as np
import pytest
import torch

from diffusers_vdelta import VDeltaWarning
from diffusers_vdelta._files.formats import decode_frame, open_media, writer_for
from diffusers_vdelta._files.media import WriteOptions
from diffusers_vdelta._files.video.planes import ColourLookup
from tests.files.clips import decode, drifting, shown, sound_of, write_video

UNEVEN = [0, 40, 50, 130, 170, 300, 340, 345]
BT709 = {"colorspace": 1, "color_primaries": 1, "color_trc": 1}
KINDS = {
    "plain.mp4": {"sound": "aac"},
    "uneven.mp4": {"stamps": UNEVEN, **BT709},
    "late.mkv": {"stamps": [500 + stamp for stamp in UNEVEN], "sound": "aac"},
    "full range.mov": {"color_range": 2, "sound": "pcm_s16le", **BT709},
    "ten bits.mp4": {"pix_fmt": "yuv420p10le", **BT709},
    "ten bits full.mkv": {"pix_fmt": "yuv422p10le", "color_range": 2, "codec": "ffv1"},
    "prores.mov": {"codec": "prores_ks", "pix_fmt": "yuv422p10le", **BT709},
    "odd.webm": {"codec": "libvpx-vp9", "sound": "libopus", "colorspace": 6},
    "odd.mp4": {"pix_fmt": "yuv444p"},
    "turned.mp4": {"turn": (90, False)},
    "turned.mkv": {"turn": (-90, False)},
    "mirrored.mov": {"turn": (90, True)},
}


def frames_of(path):
    with closing(open_media(path)) as clip:
        return np.stack([clip.frame(i) for i in range(len(clip))])


def copy(paths, out, **options):
    sources = [open_media(path) for path in paths]
    writer = writer_for(out, sources, WriteOptions(**options))
    writer.write(out, (frame for path in paths for frame in frames_of(path)), 0)
    return out


def facts(path):
    names = [
        "colorspace",
        "color_range",
        "color_primaries",
        "color_trc",
        "rotation",
        "width",
        "height",
        "time",
    ]
    return [(f.format.name, *(getattr(f, name) for name in names)) for f in decode(path)]


@pytest.mark.parametrize("name", KINDS)
def test_a_copy_is_the_same_video(name, tmp_path):
    frames = np.stack(drifting(height=47, width=63) if "odd" in name else drifting())
    source = write_video(tmp_path / name, frames, **KINDS[name])
    degrees, mirrored = KINDS[name].get("turn", (0, False))
    upright = np.rot90(frames, degrees // 90, (1, 2))[:, :, :: -1 if mirrored else 1]
    error = frames_of(source).transpose(0, 2, 3, 1) * 255 - upright
    assert np.abs(error.mean((0, 1, 2))).max() < 0.7
    assert np.abs(error).mean() < 2.5

    out = copy([source], tmp_path / f"out {name}")
    assert facts(out) == facts(source)
    assert np.abs((frames_of(out) - frames_of(source)).mean((0, 2, 3))).max() < 1 / 255
    most = 0 if KINDS[name].get("codec") == "ffv1" else 3 / 255
    assert np.abs(frames_of(out) - frames_of(source)).mean() <= most
    assert open_media(out).details == open_media(source).details
    assert "sound" not in KINDS[name] or sound_of(out) == sound_of(source)

    pixels = np.array([[0, 5, 77], [130, 1001, 2900]])
    samples = np.stack(list(open_media(source).at(pixels)))
    assert np.allclose(samples, frames_of(source).reshape(8, 3, -1)[:, :, pixels], atol=1e-6)


def test_ten_bits_reach_white_and_black(tmp_path):
    frames = [np.full((16, 16, 3), level, np.uint8) for level in (0, 255)]
    path = write_video(tmp_path / "a.mkv", frames, "ffv1", pix_fmt="yuv420p10le")
    assert (decode_frame(path, 0).max(), decode_frame(path, -1).min()) == (0, 65535)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
def test_lossless_is_exact(suffix, tmp_path):
    source = write_video(tmp_path / "in.mkv", drifting(2, height=31), "ffv1", pix_fmt="bgr0")
    out = copy([source], tmp_path / f"out{suffix}", lossless=True)
    assert np.array_equal(shown(out), drifting(2, height=31))


@pytest.mark.parametrize("suffix", [".mov", ".mkv", ".webm"])
def test_alpha_is_kept(suffix, tmp_path):
    alpha = np.tri(48, 64, dtype=np.uint8) * 255
    frames = [np.dstack([frame, alpha]) for frame in drifting(2)]
    source = write_video(tmp_path / "in.mkv", frames, "ffv1", pix_fmt="bgra")
    with pytest.warns(VDeltaWarning, match="pixel format") if suffix == ".webm" else nullcontext():
        found = frames_of(copy([source], tmp_path / f"out{suffix}"))
    assert np.abs(found[:, 3] * 255 - alpha).mean() < 1


def test_joined_videos_follow_one_another_with_their_sound(tmp_path):
    parts = [write_video(tmp_path / f"{i}.mp4", drifting(), sound="aac") for i in range(2)]
    out = copy(parts, tmp_path / "out.mp4")
    assert [frame.time for frame in decode(out)] == pytest.approx(np.arange(16) * 0.04)
    (first, _), sound = sound_of(parts[1])[1], sound_of(out)
    assert [float(time) for data, time in sound if data == first] == pytest.approx([0, 0.32])
    with pytest.warns(VDeltaWarning, match=r"sound of .*0\.mp4 cannot be copied.* as opus"):
        copy(parts, tmp_path / "out.webm")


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


def test_without_pyav_the_error_names_the_extra(tmp_path, monkeypatch):
    path = write_video(tmp_path / "a.mp4", drifting(1))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ValueError, match=r'pip install "diffusers-vdelta\[video\]"'):
        open_media(path)


@pytest.mark.parametrize("width", [7, 10, 33])
def test_a_lookup_table_reads_nothing_past_the_end_of_a_row(width):
    lookup, x = ColourLookup(5, width), torch.rand(1, 3, 5, width)
    for _ in range(8):
        for stale in [av.VideoFrame(width, 5, "gbrpf32le") for _ in range(4)]:
            for plane in stale.planes:
                np.frombuffer(plane, "<f4")[:] = np.nan  # new frames will reuse this memory
        assert torch.allclose(lookup.apply(torch.square, x), x.square(), atol=1e-3)


@pytest.mark.parametrize(("surveyed", "error"), [(100, 2e-4), (1, 2e-3)])
def test_a_lookup_table_applies_its_map(surveyed, error, monkeypatch):
    def change(x):
        return x[:, [1, 2, 0]] ** 2

    monkeypatch.setattr("diffusers_vdelta._files.video.planes._SURVEYED", surveyed)
    lookup = ColourLookup(5, 7)
    for x in torch.rand(2, 1, 3, 5, 7, generator=torch.Generator().manual_seed(0)):
        assert torch.allclose(lookup.apply(change, x), change(x), atol=error)
