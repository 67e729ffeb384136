"""Masks, a tolerance on exposure, and references as people make them."""

import io
import json
import pickle

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

from diffusers_vdelta import BlockTarget, ClassTarget, VDeltaWarning, enforce, measure
from diffusers_vdelta._files import images
from tests.support import FIXTURES, block_shares, may_be_forced, picture, seeded

HOLE = torch.zeros(64, 64, dtype=torch.bool)
HOLE[9:49, 15:50] = True  # four whole blocks, parts of others, and a sliver of some
HALVES = np.tri(8, dtype=int)


@pytest.mark.parametrize("blocks", [(4, 4), np.kron(np.arange(16).reshape(4, 4), np.ones((4, 4)))])
@pytest.mark.parametrize("channels", ["mean", "each"])
def test_ignored_pixels_are_not_measured_and_are_corrected_without_an_edge(blocks, channels):
    source = picture(64)
    target = BlockTarget.from_image(
        source.masked_fill(HOLE, 1), blocks, 0.001, channels, ignore=HOLE
    )
    assert target == BlockTarget.from_image(source, blocks, 0.001, channels, ignore=HOLE)
    edited = source.masked_fill(HOLE, 0.3)
    assert torch.equal(enforce(edited, target), edited)
    assert measure(edited, target).V == measure(source, target).V
    assert measure(edited.repeat_interleave(2, 2).repeat_interleave(2, 3), target).in_band
    restored = enforce(0.8 * edited, target)
    assert measure(restored, target).in_band
    assert (restored - edited).abs().mean() < 0.01
    gain = (restored / edited).log()
    assert (gain[..., 12:46, 15] - gain[..., 12:46, 18]).abs().max() < 0.01


def test_a_tight_band_is_met_in_8_bits_around_a_mask():
    reference, x = ((picture(64, seed=seed) * 255).to(torch.uint8) for seed in (0, 1))
    target = BlockTarget.from_image(reference, delta=3e-6, ignore=HOLE)
    kept = [block_shares(y * ~HOLE) for y in (enforce(x, target), reference)]
    assert (kept[0] - kept[1]).abs().max() <= 3.5e-6


@may_be_forced
def test_masks_may_differ_in_a_batch_and_come_in_any_type():
    source = picture(64)
    masks = [Image.fromarray(HOLE.numpy()), (~HOLE).numpy().astype(np.uint8)]
    targets = [BlockTarget.from_image(source, ignore=mask) for mask in masks]
    x = source.masked_fill(HOLE, 0).repeat(2, 1, 1, 1)
    assert measure(x, targets).in_band.tolist() == [True, False]
    assert measure(enforce(x, targets), targets).in_band.all()


@pytest.mark.parametrize(("scale", "expected"), [(0.5, -0.05), (0.95, None), (1.17, 0.05)])
@may_be_forced
def test_a_number_gives_the_exposure_a_band(scale, expected):
    source = picture()
    y = enforce(source * scale, BlockTarget.from_image(source, exposure=0.05))
    if expected is None:
        assert torch.equal(y, source * scale)
    else:
        assert 0.9 < (y.mean() - source.mean()) / expected <= 1


def version_2():
    colours = torch.arange(1, 13).view(3, 2, 2).repeat_interleave(2, 1).repeat_interleave(3, 2) / 16
    mask = np.tri(4, 6, -1, dtype=bool)
    return BlockTarget.from_image(colours[None], (2, 2), "10%", "each", 0.02, ignore=mask)


def test_version_2_opens_and_is_written_only_when_needed(tmp_path):
    target = version_2()
    assert BlockTarget.load(FIXTURES / "target_v2.json") == target
    assert pickle.loads(pickle.dumps(target)) == target
    plain = BlockTarget.from_image(picture(), delta="10%", tones=(0.1, 0.7), crop=1.2)
    for version, one in enumerate((plain, target), 1):
        one.save(path := tmp_path / "target.txt")
        assert json.loads(path.read_text())["version"] == version
        assert BlockTarget.load(path) == one


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ignore": {"size": [4, 6], "runs": [5]}}, "fill it"),
        ({"ignore": None}, '"ignore"'),
        ({"measured": [1, 0, 0, 0]}, '"measured"'),
        ({"exposure": 5}, "from 0 to 1"),
        ({"version": 1}, '"ignore" is unknown'),
    ],
)
def test_a_bad_file_of_version_2_is_refused(change, cause, tmp_path):
    data = json.loads((FIXTURES / "target_v2.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(data | change))
    with pytest.raises(ValueError, match=cause):
        BlockTarget.load(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ignore": HOLE}, "another shape.*64×64.*32×32"),
        ({"ignore": np.ones((32, 32))}, "ignores every pixel"),
        ({"exposure": -0.1}, "from 0 to 1"),
        ({"exposure": True}, "'match', 'free'"),
        ({"delta": "-5%"}, "not negative"),
        ({"delta": "ten%"}, 'looks like "10%"'),
        ({"tones": (30, 200)}, "high ≤ 1"),
        ({"crop": True}, "width, height"),
        ({"crop": (512, 0)}, "width, height"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        BlockTarget.from_image(picture(), **options)


def test_the_options_give_the_target_of_the_edited_picture(monkeypatch):
    monkeypatch.setattr(images, "STRIP_PIXELS", 500)
    x, mask = torch.rand(1, 4, 96, 64, generator=seeded()), torch.zeros(96, 64)
    x[:, 3] = x[:, 3].sqrt()
    mask[16:80] = HOLE
    edited = 0.2 + 0.5 * (1 - (x[:, :3] * x[:, 3:])[..., 16:80, :])
    options = {"background": "black", "crop": (512, 512), "invert": True, "tones": (0.2, 0.7)}
    for blocks in ((3, 5), HALVES):
        target = BlockTarget.from_images([x, x], blocks, 2e-5, "each", ignore=mask, **options)
        assert measure(edited.masked_fill(HOLE, 0), target).in_band
        assert (enforce(edited, target) - edited).abs().max() < 1.1 / 255


def page(colour, fill=None):
    image = Image.new("RGBA", (200, 200), colour)
    ImageDraw.Draw(image).ellipse((60, 70, 140, 150), fill, "black", 2)
    return image


@pytest.mark.parametrize(
    ("image", "options", "advice"),
    [
        (page((0, 0, 0, 0)), {}, "transparent.*invert=True"),
        (page((0, 0, 0, 0), "red"), {}, "transparent.*background="),
        (page("white"), {}, "line drawing"),
        (page("#bbb"), {"exposure": "free"}, "line drawing"),
        (page("white"), {"tones": (0.1, 0.7)}, "line drawing.*Shade"),
        (page("white", "black"), {}, "nearly white.*tones="),
        (page("white"), {"invert": True}, "nearly black"),
    ],
)
def test_a_nearly_empty_page_earns_advice(image, options, advice):
    with pytest.warns(VDeltaWarning, match=advice):
        BlockTarget.from_image(image, **options)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (page((0, 0, 0, 0)), {"invert": True, "exposure": "free"}),
        (page((0, 0, 0, 0), "yellow"), {"background": "#444"}),
        (page("white", "black"), {"tones": (0.1, 0.7)}),
    ],
)
def test_following_the_advice_gives_a_layout(image, options):
    target = BlockTarget.from_image(image, **options)
    assert (target.w_ref - 1 / 16).abs().max() > 2 * target.delta


def test_a_reference_that_is_stretched_far_earns_a_warning():
    wide, x = picture(32, 96), picture(32)
    target = pickle.loads(pickle.dumps(BlockTarget.from_image(wide)))
    measure(x, target)
    with pytest.warns(VDeltaWarning, match=r"3\.0 times its height.*crop=\(32, 32\)") as told:
        enforce(x.repeat(3, 1, 1, 1), target)
    assert len(told) == 1
    enforce(x, BlockTarget.from_image(wide, crop=(32, 32)))


@may_be_forced
def test_delta_in_percent():
    target = BlockTarget.from_masses([[1, 2], [3, 4]], "10%")
    assert torch.allclose(target.delta, 0.1 * target.w_ref)
    regions = BlockTarget.from_masses([1, 3], {0: 0.01, 1: "2 %"}, blocks=HALVES)
    assert regions.delta.tolist() == pytest.approx([0.01, 0.015])
    assert ClassTarget([1, 3], lambda x: x, "10%").delta == pytest.approx((0.025, 0.075))
    colour = BlockTarget.from_image(picture(), delta="5%", channels="each")
    assert torch.allclose(colour.delta, 0.05 * colour.w_ref)
    for channels in (1, 3):
        assert measure(enforce(picture(32, 32, channels, seed=1), colour), colour).in_band


def test_a_delta_as_large_as_a_typical_block_earns_a_warning():
    with pytest.warns(VDeltaWarning, match="128% of a typical block"):
        BlockTarget.from_image(picture() ** 3, (16, 16), 0.005)


def test_a_spreadsheet_is_a_target(tmp_path):
    (path := tmp_path / "grid.tsv").write_text("1\t2\n3\t4\n")
    expected = BlockTarget.from_masses([[1, 2], [3, 4]])
    assert BlockTarget.from_masses(path) == BlockTarget.load(str(path)) == expected


@may_be_forced
def test_a_brightness_that_gives_way_earns_a_warning():
    with pytest.warns(VDeltaWarning, match=r"brightness=0\.7 gives way to 0\.33"):
        target = BlockTarget.from_masses([[9, 1], [1, 1]], brightness=0.7)
    assert enforce(picture(), target).mean().item() == pytest.approx(1 / 3, abs=0.004)


def test_a_target_draws_itself(tmp_path):
    figure = BlockTarget.from_masses([[1, 3]], brightness=0.4).plot(tmp_path / "target.png")
    np.testing.assert_allclose(figure.axes[0].images[0].get_array()[0, :, 0], [0.2, 0.6])
    assert Image.open(tmp_path / "target.png").format == "PNG"
    assert Image.open(io.BytesIO(version_2()._repr_png_())).format == "PNG"
