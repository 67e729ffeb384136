"""`shares`, and folders."""

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import BlockTarget, ClipTarget, HistogramTarget, enforce, measure, shares
from tests.files.clips import drifting, write_video
from tests.support import block_shares, may_be_forced, photo, picture

X = torch.cat([picture(24, seed=seed) for seed in range(3)])
BLOCKS = BlockTarget.from_image(X[:1])


@pytest.fixture
def folder(tmp_path):
    for number in (1, 2, 10):
        Image.fromarray(photo(24, seed=number)).save(tmp_path / f"{number}.png")
    (tmp_path / "notes.txt").write_text("no picture")
    return tmp_path


def files(folder, *numbers):
    return [folder / f"{number}.png" for number in numbers]


def test_a_row_for_each_image_is_laid_out_as_w_ref():
    torch.testing.assert_close(shares(X, BLOCKS), block_shares(X).flatten(1).float())
    for target in (
        BlockTarget.from_image(X[:1], (2, 3), None, "each"),
        HistogramTarget.from_image(X[:1]),
    ):
        w, w_ref = shares(X, target), target.w_ref.flatten().float()
        torch.testing.assert_close(w[0], w_ref)
        torch.testing.assert_close((w - w_ref).abs().amax(1), measure(X, target).max_deviation)


@pytest.mark.parametrize("kind", [BlockTarget, HistogramTarget])
def test_a_clip_gives_the_shares_of_its_windows(kind):
    one = kind.from_image(X[:1])
    deviation = (shares(X, ClipTarget(one, 2)) - one.w_ref.flatten()).abs().amax(1)
    assert deviation.tolist() == pytest.approx(
        measure(X, ClipTarget(one, 2)).max_deviation.tolist(), abs=1e-6
    )
    assert deviation[0] > 0.01


def test_a_list_of_targets_keeps_its_order_and_none_is_nan():
    other = BlockTarget.from_image(X[1:2], (2, 8))
    w = shares(X, [BLOCKS, None, other])
    torch.testing.assert_close(w[0], shares(X, BLOCKS)[0])
    torch.testing.assert_close(w[2], shares(X, other)[2])
    assert w[1].isnan().all()
    with pytest.raises(ValueError, match=r"Image 2 has 4 shares and another has 16.*by itself"):
        shares(X, [BLOCKS, None, BlockTarget.from_image(X[:1], (2, 2))])


def test_a_folder_stands_for_its_files_by_name(folder):
    expected = measure(files(folder, 1, 10, 2), BLOCKS)
    for given in (folder, str(folder), [folder]):
        torch.testing.assert_close(tuple(measure(given, BLOCKS)), tuple(expected))
    torch.testing.assert_close(shares(folder, BLOCKS), shares(files(folder, 1, 10, 2), BLOCKS))
    assert measure(folder, [None, BLOCKS, None]).in_band.tolist() == [True, False, True]


def test_the_frames_of_a_clip_are_taken_by_number(folder):
    clip = ClipTarget(BLOCKS, 2)
    torch.testing.assert_close(shares(folder, clip), shares(files(folder, 1, 2, 10), clip))


def test_a_folder_may_hold_videos_and_any_sizes(folder):
    write_video(folder / "clip.mp4", drifting(4))
    Image.fromarray(photo(40)[:31, :, 0]).save(folder / "grey.png")
    assert shares(folder, BLOCKS).sum(1).tolist() == pytest.approx([1] * 8)


@may_be_forced
def test_enforce_takes_a_folder_too(folder):
    assert measure(enforce(folder, BLOCKS), BLOCKS).in_band.tolist() == [True] * 3


def test_bad_folders(folder):
    (folder / "empty").mkdir()
    with pytest.raises(ValueError, match=r"empty holds no images\. Name a folder of PNG"):
        measure(folder / "empty", BLOCKS)
    with pytest.raises(ValueError, match="2 targets for a batch of 3"):
        measure(folder, [BLOCKS] * 2)
    Image.fromarray(np.full((2, 2), 99, np.uint8)).save(folder / "tiny.png")
    with pytest.raises(ValueError, match=r"tiny\.png: .*more blocks than pixels"):
        shares(folder, BLOCKS)
