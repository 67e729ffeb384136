"""Animated GIF, WebP and PNG, against what Pillow finds in the files."""

from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import VDeltaWarning
from diffusers_vdelta._files.formats import open_media, writer_for
from diffusers_vdelta._files.images import InMemory
from diffusers_vdelta._files.media import WriteOptions
from tests.files.clips import (
    drifting,
    played,
    save_animation,
)

DELAYS = [40, 120, 30, 70]


@pytest.mark.parametrize("suffix", [".gif", ".webp", ".png"])
@pytest.mark.parametrize("has_alpha", [False, True])
def test_frames_delays_and_loops_are_kept(suffix, has_alpha, tmp_path):
    frames = [frame // 48 * 48 for frame in drifting(4, height=31)]
    if has_alpha:
        masks = (np.tri(31, 64, 9 * k, np.uint8)[::-1] * 255 for k in (3, 2, 1, 0))
        frames = [np.dstack(pair) for pair in zip(frames, masks, strict=True)]
    options = {"duration": DELAYS, "loop": 3} | ({"disposal": 2} if suffix == ".gif" else {})
    source = open_media(save_animation(tmp_path / f"in{suffix}", frames, **options))
    assert (len(source), source.has_alpha) == (4, has_alpha)

    out, order = tmp_path / f"out{suffix}", [3, 1, 1, 0]  # equal frames are not merged
    writer = writer_for(out, [source], WriteOptions(suffix != ".gif"))
    writer.write(out, map(source.frame, order), 0)
    (found, delays), expected = played(out), played(source.path)[0][order]
    assert np.array_equal(found[..., 3], expected[..., 3])
    assert np.array_equal(found[found[..., 3] > 0], expected[found[..., 3] > 0])
    assert (delays, Image.open(out).info["loop"]) == (DELAYS, 3)


@pytest.mark.parametrize("suffix", [".gif", ".webp", ".png"])
def test_a_truncated_animation_is_named(suffix, tmp_path):
    path = save_animation(tmp_path / f"cut{suffix}", drifting(4), duration=50)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=f"cut{suffix} cannot be read"):
        open_media(path)


def copied(source, out, fps=None):
    writer = writer_for(out, [source], WriteOptions(fps=fps))
    writer.write(out, map(source.frame, range(len(source))), 0)
    return out


@pytest.mark.parametrize(("in_gif", "in_others"), [(None, 1), (0, 0), (1, 2), (3, 4)])
@pytest.mark.parametrize("suffix", [".webp", ".png"])
def test_a_gif_counts_its_repeats_and_the_others_their_plays(in_gif, in_others, suffix, tmp_path):
    options = {} if in_gif is None else {"loop": in_gif}
    source = open_media(save_animation(tmp_path / "in.gif", drifting(2), **options))
    other = open_media(copied(source, tmp_path / f"out{suffix}"))
    assert Image.open(other.path).info["loop"] == in_others
    assert Image.open(copied(other, tmp_path / "out.gif")).info.get("loop") == in_gif
    assert source.details == other.details


def test_a_gif_keeps_255_colours_exactly_and_a_frame_may_be_empty(tmp_path):
    colours = np.random.default_rng(0).integers(100, 112, (15, 17, 3))
    frames = np.stack([np.dstack([colours, np.full((15, 17), a)]) for a in (255, 0, 255)])
    source, out = InMemory(frames.astype("u1")), tmp_path / "a.gif"
    writer_for(out, [source], WriteOptions()).write(out, map(source.frame, range(3)), 2)
    found = played(out)[0]
    assert np.array_equal(found[::2], frames[::2])
    assert not found[1, ..., 3].any()


def test_a_gif_cannot_be_lossless(tmp_path):
    with pytest.raises(ValueError, match=r"a\.gif cannot be lossless\. Name .* file\.$"):
        writer_for(tmp_path / "a.gif", [InMemory(drifting(1)[0])], WriteOptions(lossless=True))


def test_a_gif_is_timed_as_browsers_play_it(tmp_path):
    source = open_media(save_animation(tmp_path / "in.gif", drifting(4), duration=[0, 10, 20, 30]))
    assert played(copied(source, tmp_path / "out.png"))[1] == [100, 100, 20, 30]


def test_a_gif_makes_up_for_a_frame_that_is_too_short(tmp_path):
    source = open_media(save_animation(tmp_path / "in.png", drifting(3), duration=[12, 88, 50]))
    assert played(copied(source, tmp_path / "out.gif"))[1] == [20, 80, 50]


def test_a_clip_that_is_too_fast_keeps_its_frames_and_says_so(tmp_path):
    source = InMemory(np.stack(drifting(6)))
    with pytest.warns(VDeltaWarning, match=r"50 frames a second, and plays 0\.07 s longer"):
        assert played(copied(source, tmp_path / "out.gif", Fraction(120)))[1] == [20] * 6
    with pytest.warns(VDeltaWarning, match="Browsers slow down"):
        assert sum(played(copied(source, tmp_path / "out.webp", Fraction(120)))[1]) == 50
