import diffusers
import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaWarning,
    constrain,
    enforce,
    measure,
)
from diffusers_vdelta._targets.binding import bind
from tests import tiny
from tests.support import block_shares, drifted, may_be_forced, photo, seeded, to_tensor
from tests.targets.histogram.test_target import histograms

KINDS = {
    "blocks": BlockTarget.from_image,
    "histogram": HistogramTarget.from_image,
    "joint": lambda image: HistogramTarget.from_image(image) & BlockTarget.from_image(image),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def crossing(frames=17, side=6):
    """A bright square crosses a still background, in the rows from 14 on."""
    clip = np.stack([(photo() * 0.7).astype(np.uint8)] * frames)
    for frame, left in zip(clip, np.linspace(0, 48 - side, frames).astype(int), strict=True):
        frame[14 : 14 + side, left : left + side] = 250
    return clip


def drifting(frames=7):
    gains = np.linspace(1, 1.25, frames)
    return np.stack([drifted(photo(), g, g, (g, 1, 1)) for g in gains])


def window_means(values, window):
    return np.stack([values[i : i + window].mean(0) for i in range(len(values) - window + 1)])


def test_a_window_holds_every_mean_and_keeps_the_background_still():
    clip = crossing()
    blocks, jumps = BlockTarget.from_image(clip.mean(0) / 255, delta=0.004), []
    for window in (1, 11):
        result = enforce(clip, ClipTarget(blocks, window))
        means = window_means(result / 255, window)
        assert (block_shares(means) - blocks.w_ref).abs().max() <= 0.004
        assert np.abs(means.mean((1, 2, 3)) * 255 - clip.mean()).max() <= 1
        background = np.delete(result.mean(-1), range(14, 20), 1)
        jumps.append(np.abs(np.diff(background, axis=0)).max())
    assert not measure(clip, ClipTarget(blocks, 11)).in_band.all()
    assert jumps[0] > 7
    assert jumps[1] <= 2


def test_a_window_of_histograms_undoes_growing_drift():
    result = enforce(drifting(), ClipTarget(HistogramTarget.from_image(photo()), 3))
    means = window_means(np.stack([histograms(frame) for frame in result]), 3)
    assert np.abs(means - histograms(photo())).max() <= 0.01
    assert np.abs(result - photo().astype(float)).mean((1, 2, 3)).max() < 2


@each_kind
def test_flicker_that_a_window_averages_out_is_measured_so_and_left_alone(kind):
    first, second = photo(), photo()[::-1, ::-1] // 2 + 60
    clip = [Image.fromarray(frame) for frame in [first, second] * 2]
    histogram, blocks = HistogramTarget.from_images(clip), BlockTarget.from_images(clip)
    mean = {"blocks": blocks, "histogram": histogram, "joint": histogram & blocks}[kind]
    assert measure(clip, ClipTarget(mean)).in_band.tolist() == [False] * 4
    for window in (2, 99):
        assert measure(clip, ClipTarget(mean, window)).in_band.tolist() == [True] * 4
        assert enforce(clip, ClipTarget(mean, window)) == clip


@each_kind
@pytest.mark.parametrize("window", [1, 3])
@may_be_forced
def test_keyframes_fade(kind, window):
    clip, light = np.stack([photo()] * 7), photo().mean()
    target = ClipTarget({1: KINDS[kind](photo()), -2: KINDS[kind](photo() // 2)}, window)
    result = enforce(clip, target)
    wanted = light * np.array([1, 1, 0.875, 0.75, 0.625, 0.5, 0.5])
    error = window_means(result.mean((1, 2, 3)) - wanted, window)
    # Only the mean histogram of a window is held, and a shift of two levels stays in its band.
    assert np.abs(error).max() < (2 if (kind, window) == ("histogram", 3) else 1.5)
    assert measure(result, target).in_band.all()
    assert result[3].std() == pytest.approx(0.75 * photo().std(), rel=0.05)


@may_be_forced
def test_opposite_casts_meet_in_neutral_colours():
    warm, cold = (drifted(photo(), 1, 0.3, cast) for cast in ((1.3, 1, 0.7), (0.7, 1, 1.3)))
    target = ClipTarget({0: KINDS["histogram"](warm), -1: KINDS["histogram"](cold)})
    middle = enforce([warm] * 3, target)[1]
    assert np.abs(middle - (warm / 2 + cold / 2)).mean() < 3


def test_clips_come_back_in_their_form_each_with_its_own_target():
    clips = np.stack([drifting(3), drifting(3)[::-1]])
    targets = [ClipTarget(KINDS["blocks"](photo(seed=1)), 2), KINDS["histogram"](photo())]
    result = enforce(clips, targets)
    assert result.shape == clips.shape
    assert measure(result, targets).in_band.tolist() == [True] * 6
    assert np.array_equal(enforce([list(clip) for clip in clips], targets), result)
    assert np.array_equal(enforce(list(clips), targets), result)
    half = enforce(to_tensor(clips[0] / 255).half(), targets[0])
    assert half.dtype == torch.float16
    assert measure(half, targets[0]).in_band.all()


@each_kind
def test_steering_follows_the_keyframes_of_the_returned_frames(kind):
    x = to_tensor(np.stack([photo()] * 5) / 255).float()
    target = ClipTarget({8: KINDS[kind](photo()), 16: KINDS[kind](photo() // 2)}, window=7)
    light = bind(target, x, 5, returned_frames=17).steer(x).mean((1, 2, 3)) / x.mean()
    assert light[:2].tolist() == pytest.approx([1, 1], abs=0.05)
    assert light[4] < 0.7
    shape = torch.empty(10, 3, 48, 48, device="meta")
    assert bind(target, shape, 5).steer(shape).shape == shape.shape


@pytest.mark.skipif(not hasattr(diffusers, "WanPipeline"), reason="a newer diffusers")
@may_be_forced
def test_a_video_pipeline():
    pipe, arguments = tiny.build("wan")
    arguments |= {"num_inference_steps": 2, "prompt": "a cat"}
    plain = pipe(**arguments, generator=seeded()).frames[0]
    start, end = (HistogramTarget.from_image(plain[2] * gain, 8) for gain in (1, 0.8))
    target = ClipTarget({0: start, 4: end}, window=3)
    with constrain(pipe, target) as log:
        frames = pipe(**arguments, generator=seeded()).frames[0]
    assert measure(frames, target).in_band.tolist() == [True] * 5
    assert frames[4].mean() < 0.9 * frames[0].mean()
    assert [row["V_delta_after"] for row in log.rows[-5:]] == [0] * 5
    with (
        pytest.raises(ValueError, match="Keyframe 5 is past the end"),
        constrain(pipe, ClipTarget({5: end})),
    ):
        pipe(**arguments)


@pytest.mark.parametrize(("kind", "cause"), [("histogram", "tie"), ("blocks", "8 bits")])
def test_a_window_that_cannot_be_held_is_reported(kind, cause):
    clip, options = np.full((3, 8, 8, 3), 100, np.uint8), {"delta": 0} if kind == "blocks" else {}
    with pytest.warns(VDeltaWarning, match=f"images 0, 1, 2.*{cause}"):
        enforce(clip, ClipTarget(KINDS[kind](photo(), **options), 2))


def test_bad_input():
    blocks, histogram, clip = KINDS["blocks"](photo()), KINDS["histogram"](photo()), [photo()] * 3
    other = KINDS["blocks"](photo(seed=1))
    for act, cause in [
        (lambda: ClipTarget({0: blocks, -1: histogram}), "different kinds"),
        (lambda: ClipTarget({0: blocks, 2: BlockTarget.from_image(photo(), (2, 2))}), "in blocks"),
        (lambda: ClipTarget({0: histogram, 2: HistogramTarget.from_image(photo(), 8)}), "in bins"),
        (lambda: ClipTarget({}), "empty"),
        (lambda: ClipTarget([blocks, blocks]), "frame index"),
        (lambda: ClipTarget({0.5: blocks}), "whole number"),
        (lambda: ClipTarget(blocks, window=0), "window"),
        (lambda: ClipTarget(BlockTarget.from_latents(torch.zeros(4, 8, 8))), "latents"),
        (lambda: enforce(clip, ClipTarget({3: blocks})), "past the end.* 3 frame"),
        (lambda: measure(clip, ClipTarget({-4: blocks})), "past the start"),
        (lambda: measure(clip, ClipTarget({2: blocks, -1: other})), "same frame"),
        (lambda: enforce([photo(), photo(32)], ClipTarget(blocks)), "Frame 1.*alike"),
        (lambda: histogram & photo(), "joins targets"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            act()
