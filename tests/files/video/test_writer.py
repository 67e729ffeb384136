"""A copy of a video keeps all that it holds, or names what it has lost."""

from contextlib import nullcontext
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition

from diffusers_vdelta import VDeltaWarning
from diffusers_vdelta._files.formats import open_media
from diffusers_vdelta._files.writing import sign, signature_of
from tests.files.clips import (
    TONE,
    copy,
    decode,
    drifting,
    frames_of,
    losses,
    record,
    shown,
    sound_of,
    write_video,
)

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


def tones(path):
    """Their starts after the first frame, if the samples are played in a row."""
    with av.open(str(path)) as file:
        frames, floats = list(file.decode(audio=0)), av.AudioResampler("flt")
    samples = np.hstack([one.to_ndarray() for frame in frames for one in floats.resample(frame)])
    samples = samples.reshape(-1, frames[0].layout.nb_channels).T
    times = np.flatnonzero(np.abs(samples).max(0) > 0.12) / frames[0].rate
    return times[np.diff(times, prepend=-1) > 0.1] + frames[0].time - decode(path)[0].time


PCM = {"sound": "pcm_s16le"}
JOINS = {
    "rates": (".mp4", [{"rate": 44100}, {}, {"rate": 22050}]),
    "layouts": (".mkv", [{}, {"layout": "5.1", "sound": "ac3"}, {"layout": "stereo"}]),
    "codecs": (".mov", [PCM, {}, {"sound": "alac"}]),
    "silent clips": (".mp4", [{"sound": None}, {}, {"sound": None}, {}]),
    "short": (".mov", [PCM | {"seconds": 0.3}] * 3),
    "long": (".mkv", [PCM | {"seconds": 0.55}] * 3),
    "many": (".mp4", [{}] * 6),
    "opus": (".mkv", [{"sound": "libopus"}] * 3),
    "clocks": (".ts", [{"clock": 600}, {"clock": 5}]),
}


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
@pytest.mark.parametrize("name", JOINS)
def test_sound_stays_with_its_picture_across_joins(name, suffix, tmp_path):
    own, clips = JOINS[name]
    paths = [record(tmp_path / f"{i}{own}", **clip) for i, clip in enumerate(clips)]
    said, lost = losses(paths, out := tmp_path / f"out{suffix}")
    expected = [0.4 * i + TONE for i, clip in enumerate(clips) if clip.get("sound", True)]
    assert tones(out) == pytest.approx(expected, abs=0.013)
    assert ("is cut at the join" in said) == (name == "long")
    assert not lost


@pytest.mark.parametrize("layout", ["mono", "2.1", "quad", "5.1(side)"])
@pytest.mark.parametrize("sound", ["pcm_s16le", "pcm_s24le", "pcm_f32le"])
def test_joined_pcm_keeps_every_sample(sound, layout, tmp_path):
    paths = [record(tmp_path / f"{i}.mov", sound, layout=layout) for i in range(2)]
    out, source = (
        b"".join(data for data, _ in sound_of(path))
        for path in (copy(paths, tmp_path / "out.mov"), paths[0])
    )
    assert out == 2 * source
    with av.open(str(paths[0])) as first, av.open(str(tmp_path / "out.mov")) as joined:
        assert joined.streams.audio[0].layout.name == first.streams.audio[0].layout.name


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
@pytest.mark.parametrize("layout", ["2.1", "quad", "4.0", "5.0", "6.1", "7.1"])
def test_surround_sound_can_be_encoded_again(layout, suffix, tmp_path):
    source = record(tmp_path / "in.mov", layout=layout, **PCM)
    assert not losses([source, source], out := tmp_path / f"out{suffix}")[1]
    assert tones(out) == pytest.approx([TONE, 0.4 + TONE], abs=0.013)


def test_sound_that_was_trimmed_away_does_not_come_back(tmp_path):
    source = record(tmp_path / "in.mp4", seconds=1.4, clock=-1, count=35)
    assert sound_of(source)[0][1] < -0.9
    assert -0.1 < sound_of(copy([source], tmp_path / "out.mkv"))[0][1] <= 0


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
@pytest.mark.parametrize(
    ("sound", "rate", "layout"), [("pcm_s16le", 44100, "stereo"), ("pcm_u8", 11024, "mono")]
)
def test_the_sound_of_a_camera_goes_into_any_container(sound, rate, layout, suffix, tmp_path):
    source = record(tmp_path / "in.avi", sound, rate, layout, codec="mpeg4")
    out = tmp_path / f"out{suffix}"
    assert not losses([source], out)[1]
    assert tones(out) == pytest.approx([TONE], abs=0.008)


@pytest.mark.parametrize("name", ["in.ts", "in.m2t", "in.mkv"])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_late_clock_starts_again_at_zero(name, suffix, tmp_path):
    out = copy([record(tmp_path / name, clock=600)], tmp_path / f"out{suffix}")
    assert [frame.time for frame in decode(out)] == pytest.approx(np.arange(10) / 25)
    assert tones(out) == pytest.approx([TONE], abs=0.002)


def test_frames_with_one_timestamp_leave_the_others_in_place(tmp_path):
    path = write_video(tmp_path / "in.mkv", drifting(5), "ffv1", [0, 40, 40, 100, 500])
    assert [1000 * time for time in open_media(path).times[:-1]] == [0, 40, 70, 100, 500]


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
def test_sound_may_start_with_a_part_of_a_packet(suffix, tmp_path):
    whole = record(tmp_path / "a.mpg", "mp2", seconds=1.2, count=30, codec="mpeg2video")
    with av.open(str(whole)) as file:
        start = [packet.pos for packet in file.demux(audio=0) if packet.pos][1]
    (cut := tmp_path / "cut.mpg").write_bytes(whole.read_bytes()[start // 2048 * 2048 :])
    assert "sound track" not in losses([cut], tmp_path / f"out{suffix}")[1]


def describe(file):
    """Gives a file tags and chapters, and its tracks languages, titles and dispositions."""
    file.metadata.update(workflow='{"prompt": "café"}', creation_time="2020-02-03T04:05:06Z")
    chapter = {"id": 1, "start": 0, "end": 400, "time_base": Fraction(1, 1000)}
    file.set_chapters([chapter | {"metadata": {"title": "Dawn"}}])
    for stream, language in zip(file.streams, ("fra", "ita"), strict=True):
        stream.metadata.update(language=language, title=f"The {stream.type}")
        stream.disposition = Disposition.default | Disposition.comment


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
def test_tags_chapters_and_the_properties_of_tracks_are_kept(name, suffix, tmp_path):
    source = record(tmp_path / name, prepare=describe)
    out = tmp_path / f"out{suffix}"
    assert not losses([source, source], out)[1]
    with av.open(str(out)) as file:
        for stream, language in zip(file.streams, ("fra", "ita"), strict=False):
            title = stream.metadata.get("title") or stream.metadata["name"]
            assert (stream.language, title) == (language, f"The {stream.type}")
            assert stream.disposition == Disposition.default | Disposition.comment
        starts = [one["start"] * one["time_base"] for one in file.chapters()]
        assert starts == [0, Fraction(2, 5)]


def test_a_tag_that_differs_between_joined_clips_is_named(tmp_path):
    def tagged(name, **tags):
        return record(tmp_path / name, None, prepare=lambda file: file.metadata.update(tags))

    paths = [tagged("a.mkv", workflow="1"), tagged("b.mkv", workflow="2", seed="7")]
    out = tmp_path / "out.mp4"
    assert losses(paths, out)[1] == {'tag "workflow"'}
    assert open_media(out).tags == {"WORKFLOW": "1", "SEED": "7"}


def test_subtitles_and_attachments_are_kept_or_named(tmp_path):
    (tmp_path / "a.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nHello\n")

    def add(file):
        with av.open(str(tmp_path / "a.srt")) as text:
            stream, packet = file.add_stream_from_template(text.streams[0]), next(text.demux())
        stream.metadata["language"], stream.disposition = "fra", Disposition.forced
        file.add_attachment("workflow.json", "application/json", b"{}")
        packet.stream = stream
        return [packet]

    paths = [record(tmp_path / f"{i}.mkv", None, prepare=add) for i in range(2)]
    assert losses(paths, tmp_path / "out.mkv") == ("", set())
    with av.open(str(tmp_path / "out.mkv")) as file:
        assert [one.data for one in file.streams.attachments] == [b"{}"]
        assert [one.pts for one in file.demux(subtitles=0) if one.size] == [100, 500]
    lost = {"subtitle track", "subtitle language", "subtitle disposition"}
    assert losses(paths, tmp_path / "out.mp4")[1] == lost | {'attachment "workflow.json"'}


def test_a_style_of_subtitles_that_only_a_later_clip_has_is_named(tmp_path):
    def styled(size):
        def add(file):
            with av.open(str(text)) as own:
                file.add_stream_from_template(own.streams[0])

        text = tmp_path / f"{size}.ass"
        text.write_text(f"[Script Info]\n[V4+ Styles]\nStyle: Default,Arial,{size}\n[Events]\n")
        return record(tmp_path / f"{size}.mkv", None, prepare=add)

    small, large, out = styled(16), styled(40), tmp_path / "out.mkv"
    assert losses([small, small], out)[1] == set()
    assert losses([small, large], out)[1] == {"subtitle style"}


def test_a_large_attachment_does_not_hide_the_signature(tmp_path):
    def add(file):
        file.add_attachment("a.ttf", "font/ttf", bytes(100_000))

    source = record(tmp_path / "in.mkv", None, prepare=add)
    sign(out := copy([source], tmp_path / "out.mkv"), "vdelta enforce")
    assert signature_of(out) == "vdelta enforce"
    assert not open_media(out).tags


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
def test_rgb_stays_rgb(suffix, tmp_path):
    source = write_video(tmp_path / "in.mkv", drifting(2), "ffv1", pix_fmt="bgr0")
    assert np.array_equal(shown(copy([source], tmp_path / f"out{suffix}")), drifting(2))


@pytest.mark.parametrize(
    ("own", "stored"),
    [
        *((name, name) for name in ("yuv420p12le", "yuv444p16le", "gbrp16le")),
        *((name, "yuv444p") for name in ("gray", "yuv411p")),
    ],
)
def test_a_pixel_format_is_kept_or_named(own, stored, tmp_path):
    source = write_video(tmp_path / "in.mkv", drifting(2), "ffv1", pix_fmt=own)
    said, _ = losses([source], out := tmp_path / "out.mkv")
    assert (decode(out)[0].format.name, "pixel format" in said) == (stored, own != stored)
    assert np.abs(frames_of(out) - frames_of(source)).mean() < 1e-3


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm"])
def test_the_location_of_chroma_is_kept(suffix, tmp_path):
    source = record(tmp_path / "in.mp4", None, options={"chroma_sample_location": "topleft"})
    assert open_media(copy([source], tmp_path / f"out{suffix}")).chroma_location == "topleft"


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm"])
def test_wide_pixels_are_kept_or_named(suffix, lossless, tmp_path):
    source = write_video(tmp_path / "in.mp4", drifting(2), sample_aspect_ratio=Fraction(4, 3))
    _, lost = losses([source], out := tmp_path / f"out{suffix}", lossless=lossless)
    with av.open(str(out)) as file:
        is_kept = file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert lost == (set() if is_kept else {"pixel aspect"})
    assert is_kept or suffix in (".mkv", ".webm")


def test_marks_that_differ_between_joined_clips_are_named(tmp_path):
    first = write_video(tmp_path / "a.mp4", drifting(2), sample_aspect_ratio=Fraction(4, 3))
    second = write_video(tmp_path / "b.mp4", drifting(2), color_range=2, colorspace=1)
    said, _ = losses([first, second], tmp_path / "out.mp4")
    assert "the source's colour range, colour matrix, pixel aspect." in said


def test_an_ordinary_video_loses_nothing_as_an_animation(tmp_path):
    assert losses([record(tmp_path / "in.mp4", None)], tmp_path / "out.gif") == ("", set())
