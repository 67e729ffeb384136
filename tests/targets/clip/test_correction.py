"""The one path of a clip, in memory and in a file: fades, blank frames, and following a video."""

import pickle
import re

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    Target,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._targets.clip import correction, sample
from tests.files.clips import shown, to_bytes, write_video
from tests.support import FIXTURES, photo

STILL = photo(48) // 4 * 3 + 30
KINDS = {
    "histogram": HistogramTarget.from_image,
    "blocks": lambda image: BlockTarget.from_image(image, channels="each"),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
may_stop_short = pytest.mark.filterwarnings("ignore:The colours are corrected")


def warming(frames, by=0.1):
    return frames * (1 + np.linspace(0, by, len(frames)).reshape(-1, 1, 1, 1) * [1, 0, -1])


def casts(clip, truth):
    return np.abs((clip - truth).mean((1, 2))).max(1)


@pytest.fixture(params=["memory", "file"])
def correct(request, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_PIXELS", 1000)

    def through_a_file(clip, target, **options):
        source = write_video(tmp_path / "in.mkv", to_bytes(clip), "ffv1", pix_fmt="bgr0")
        return shown(enforce(source, target, out=tmp_path / "out.mkv", lossless=True, **options))

    def in_memory(clip, target, **options):
        return enforce(to_bytes(clip), target, **options).astype(float)

    return in_memory if request.param == "memory" else through_a_file


@each_kind
@pytest.mark.parametrize(
    ("blank", "light", "named"),
    [
        (0, [1] * 10 + [0.8, 0.6, 0.4, 0.2, 0, 0], "frames 10 to 15"),
        (255, [0, 0.25, 0.5, 0.75] + [1] * 12, "frames 0 to 3"),
        (0, [1] * 6 + [0.6, 0.2, 0.6] + [1] * 6 + [0], "frames 6 to 8, 15"),
        (0, [1] * 10 + [0.9, 0.8, 0.7, 0.6, 0.5, 0.4], "frames 10 to 15"),
        (255, [1] * 8 + [0] + [1] * 7, "frame 8"),
    ],
    ids=["out", "in from white", "a dip and a cut", "cut short", "one white frame"],
)
@may_stop_short
def test_a_fade_stays_a_fade_and_is_named(kind, blank, light, named, correct):
    truth, light = np.stack([STILL] * 16).astype(float), np.reshape(light, (-1, 1, 1, 1))
    clip, truth = (blank + (frames - blank) * light for frames in (warming(truth), truth))
    with pytest.warns(VDeltaWarning, match=rf"fading in {named}\."):
        result = correct(clip, ClipTarget(KINDS[kind](STILL), 3))
    assert casts(result, truth).max() < 3 < casts(clip, truth).max() / 2
    assert (result[light.flatten() == 0] == blank).all()


@may_stop_short
def test_a_light_clip_that_drifts_towards_white_is_no_fade():
    truth = np.stack([STILL // 8 + 212.0] * 12)
    clip = truth + np.linspace(0, 22, 12).reshape(-1, 1, 1, 1)
    result = enforce(to_bytes(clip), ClipTarget(KINDS["histogram"](to_bytes(truth[0])), 3))
    assert casts(result, truth).max() < 1.5


def test_exact_holds_a_fade_too():
    clip = to_bytes(np.stack([STILL] * 6) * np.reshape([1, 1, 1, 0.8, 0.5, 0.3], (-1, 1, 1, 1)))
    target = ClipTarget(KINDS["blocks"](STILL))
    with pytest.warns(VDeltaWarning, match="mostly forced"):
        assert casts(enforce(clip, target, exact=True), STILL.astype(float)).max() < 1.5


@pytest.mark.parametrize(("kind", "start"), [("histogram", 0), ("histogram", 0.2), ("blocks", 0.2)])
def test_a_reference_from_a_fade_is_refused(kind, start, correct):
    clip = np.stack([STILL] * 12) * np.interp(range(12), [0, 4], [start, 1]).reshape(-1, 1, 1, 1)
    with pytest.raises(ValueError, match=r"reference is black.*frame=4 "):
        correct(clip, ClipTarget(KINDS[kind](to_bytes(clip[0])), 3))


def test_a_first_frame_of_one_colour_is_refused(correct):
    clip = np.stack([0 * STILL + np.uint8([20, 60, 200])] * 2 + [STILL] * 6)
    with pytest.raises(ValueError, match=r"one colour.*frame=2 "):
        correct(clip, ClipTarget(KINDS["histogram"](clip[0])))


def test_a_long_clip_that_stops_short_says_how_far(correct, monkeypatch):
    monkeypatch.setattr(correction, "_LONG", 0)
    truth = np.stack([STILL] * 6).astype(float)
    truth[:, 10:30, 10:30] = (30, 60, 190)
    target = ClipTarget(KINDS["histogram"](STILL), 3)
    with pytest.warns(VDeltaWarning, match="exact=True") as caught:
        result = correct(warming(truth), target)
    (said,) = re.findall(r"up to ([\d.]+)", str(caught[0].message))
    deviation = measure(to_bytes(result), target).max_deviation.max().item()
    assert (len(caught), float(said)) == (1, pytest.approx(deviation, abs=0.02))
    assert casts(result, truth).max() < 1


def test_a_clip_in_its_band_is_not_changed(correct):
    clip = to_bytes(np.stack([STILL] * 8 + [STILL + np.array([9, 0, -9])] * 8))
    target = ClipTarget(BlockTarget.from_image(STILL), 5)
    assert measure(clip, target).in_band.all()
    assert np.array_equal(correct(clip, target), clip)


@each_kind
@pytest.mark.parametrize("window", [1, 5])
@may_stop_short
def test_following_a_video_across_a_cut_and_a_fade(kind, window, correct):
    other = photo(48, 5) // 2 + np.uint8([20, 50, 90])
    source = to_bytes(np.stack([STILL] * 4 + [other * light for light in (1, 1, 0.6, 0.0)]))
    truth = source.repeat(2, 1).repeat(2, 2).astype(float)
    clip = np.concatenate([truth[:4] * [0.92, 1, 1.08], truth[4:] * [1.1, 1, 0.9]])
    result = correct(clip, ClipTarget.following(source, KINDS[kind], window))
    assert casts(result, truth).max() < 1.5


def test_what_is_followed_is_a_file_or_a_folder_of_as_many_frames(tmp_path):
    frames = [STILL + np.uint8(number) for number in range(11)]
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    target = ClipTarget.following(frames)
    assert ClipTarget.following(tmp_path) == target != ClipTarget(target.keyframes)
    video = write_video(tmp_path / "in.mkv", frames, "ffv1", pix_fmt="bgr0")
    assert ClipTarget.following(video) == target
    with pytest.raises(ValueError, match=r"12 frame.*follow has 11"):
        enforce([*frames, STILL], target)


def test_a_target_that_follows_is_stored_whole():
    frames = [np.uint8([[40, 80], [120, 200]]) + np.uint8(more) for more in (0, 20)]
    target = ClipTarget.following(frames, lambda frame: BlockTarget.from_image(frame, (2, 2)))
    copies = Target.load(FIXTURES / "clip_v2.json"), pickle.loads(pickle.dumps(target))
    assert {*copies} == {target}
    assert all("following=2" in repr(copy) for copy in copies)
