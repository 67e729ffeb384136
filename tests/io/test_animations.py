"""Animated GIF, WebP and PNG, against what Pillow finds in the files."""

import numpy as np
import pytest
from PIL import Image, ImageSequence

from diffusers_vdelta._io.formats import open_media, writer_for
from diffusers_vdelta._io.media import WriteOptions
from tests.io.clips import drifting

DELAYS = [40, 120, 30, 70]


def save_animation(path, frames, **options):
    first, *rest = (Image.fromarray(frame) for frame in frames)
    first.save(path, save_all=True, append_images=rest, lossless=True, **options)
    return path


def played(path):
    with Image.open(path) as image:
        frames = [(f.convert("RGBA"), f.info["duration"]) for f in ImageSequence.Iterator(image)]
    return np.stack([frame for frame, _ in frames]), [delay for _, delay in frames]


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
    writer = writer_for(out, [source], WriteOptions(suffix != ".gif", signature="vdelta enforce"))
    writer.write(out, map(source.frame, order), 0)
    (found, delays), expected = played(out), played(source.path)[0][order]
    assert np.array_equal(found[..., 3], expected[..., 3])
    assert np.array_equal(found[found[..., 3] > 0], expected[found[..., 3] > 0])
    assert (delays, open_media(out).loop) == (DELAYS, 3)


@pytest.mark.parametrize("suffix", [".gif", ".webp", ".png"])
def test_a_truncated_animation_is_named(suffix, tmp_path):
    path = save_animation(tmp_path / f"cut{suffix}", drifting(4), duration=50)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=f"cut{suffix} cannot be read"):
        open_media(path)
