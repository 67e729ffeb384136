"""All that a video holds besides its colours is kept, or is named as lost."""

import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition

from diffusers_vdelta._files import formats as _progress
from diffusers_vdelta._files.formats import open_media
from diffusers_vdelta._files.image_files import image_files
from diffusers_vdelta._files.writing import sign, signature_of
from tests.files.clips import decode, drifting, shown, sound_of, write_video
from tests.files.test_video import copy, frames_of

TONE = 0.2  # when the tone starts, in seconds after the first frame
OPEN_GROUPS = "open-gop=1:keyint=8:min-keyint=8:scenecut=0:b-adapt=0:bframes=3:repeat-headers=1"


def record(
    path,
    sound="aac",
    rate=48000,
    layout="mono",
    seconds=0.4,
    clock=0,
    count=10,
    codec="libx264",
    options=None,
    prepare=None,
):
    """Frames at 25 a second, and `seconds` of sound. `prepare(file)` can add to the header."""
    with av.open(str(path), "w") as file:
        video = file.add_stream(codec, 25, options, height=64, width=64)
        audio = sound and file.add_stream(sound, rate, layout=layout)
        packets = (prepare and prepare(file)) or []
        for index, pixels in enumerate(drifting(count, height=64)):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = 25 * clock + index
            file.mux(video.encode(frame))
        file.mux(video.encode() + packets)
        if audio:
            time = np.arange(round(seconds * rate), dtype="float32")[None] / rate - TONE
            tone = np.cos(5000 * time) * (time >= 0) * (time < 0.04) / 2
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.rate, frame.pts, frame.time_base = rate, rate * clock, Fraction(1, rate)
            file.mux(audio.encode(frame) + audio.encode())
    return path


def tones(path):
    """Their starts after the first frame, if the samples are played in a row."""
    with av.open(str(path)) as file:
        frames, floats = list(file.decode(audio=0)), av.AudioResampler("flt")
    samples = np.hstack([one.to_ndarray() for frame in frames for one in floats.resample(frame)])
    samples = samples.reshape(-1, frames[0].layout.nb_channels).T
    times = np.flatnonzero(np.abs(samples).max(0) > 0.12) / frames[0].rate
    return times[np.diff(times, prepend=-1) > 0.1] + frames[0].time - decode(path)[0].time


def copied(paths, out, **options):
    """What is said while `out` is written, and the names of the details that it lacks."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        kept = open_media(copy(paths, out, **options)).details
    lost = {name for path in paths for name, _ in open_media(path).details - kept}
    return " ".join(str(one.message) for one in said), lost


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
    said, lost = copied(paths, out := tmp_path / f"out{suffix}")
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
    assert not copied([source, source], out := tmp_path / f"out{suffix}")[1]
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
    assert not copied([source], out)[1]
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


def test_typescript_in_a_folder_is_no_video(tmp_path):
    (tmp_path / "index.ts").write_text("export const a = 1;\n")
    video = record(tmp_path / "clip.ts", None, count=2)
    assert list(image_files(tmp_path, videos=True)) == [video]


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
    lost = copied([cut], tmp_path / "out.mp4")[1]
    assert lost == ({"start, which cannot be decoded"} if first < 5 else set())


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
def test_sound_may_start_with_a_part_of_a_packet(suffix, tmp_path):
    whole = record(tmp_path / "a.mpg", "mp2", seconds=1.2, count=30, codec="mpeg2video")
    with av.open(str(whole)) as file:
        start = [packet.pos for packet in file.demux(audio=0) if packet.pos][1]
    (cut := tmp_path / "cut.mpg").write_bytes(whole.read_bytes()[start // 2048 * 2048 :])
    assert "sound track" not in copied([cut], tmp_path / f"out{suffix}")[1]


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
    assert not copied([source, source], out)[1]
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
    assert copied(paths, out)[1] == {'tag "workflow"'}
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
    assert copied(paths, tmp_path / "out.mkv") == ("", set())
    with av.open(str(tmp_path / "out.mkv")) as file:
        assert [one.data for one in file.streams.attachments] == [b"{}"]
        assert [one.pts for one in file.demux(subtitles=0) if one.size] == [100, 500]
    lost = {"subtitle track", "subtitle language", "subtitle disposition"}
    assert copied(paths, tmp_path / "out.mp4")[1] == lost | {'attachment "workflow.json"'}


def test_a_style_of_subtitles_that_only_a_later_clip_has_is_named(tmp_path):
    def styled(size):
        def add(file):
            with av.open(str(text)) as own:
                file.add_stream_from_template(own.streams[0])

        text = tmp_path / f"{size}.ass"
        text.write_text(f"[Script Info]\n[V4+ Styles]\nStyle: Default,Arial,{size}\n[Events]\n")
        return record(tmp_path / f"{size}.mkv", None, prepare=add)

    small, large, out = styled(16), styled(40), tmp_path / "out.mkv"
    assert copied([small, small], out)[1] == set()
    assert copied([small, large], out)[1] == {"subtitle style"}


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
    said, _ = copied([source], out := tmp_path / "out.mkv")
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
    _, lost = copied([source], out := tmp_path / f"out{suffix}", lossless=lossless)
    with av.open(str(out)) as file:
        is_kept = file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert lost == (set() if is_kept else {"pixel aspect"})
    assert is_kept or suffix in (".mkv", ".webm")


def test_marks_that_differ_between_joined_clips_are_named(tmp_path):
    first = write_video(tmp_path / "a.mp4", drifting(2), sample_aspect_ratio=Fraction(4, 3))
    second = write_video(tmp_path / "b.mp4", drifting(2), color_range=2, colorspace=1)
    said, _ = copied([first, second], tmp_path / "out.mp4")
    assert "the source's colour range, colour matrix, pixel aspect." in said


def test_an_ordinary_video_loses_nothing_as_an_animation(tmp_path):
    assert copied([record(tmp_path / "in.mp4", None)], tmp_path / "out.gif") == ("", set())


def test_progress_goes_on_with_bars_disabled(monkeypatch):
    bar = _progress.tqdm
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    monkeypatch.setattr(_progress, "tqdm", lambda **options: bar(disable=True, **options))
    assert list(_progress.progress("abc", "Reading")) == ["a", "b", "c"]
