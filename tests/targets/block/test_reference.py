from importlib.resources import files

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._files import images
from tests.support import (
    block_shares,
    may_be_forced,
    picture,
    seeded,
)

HOLE = torch.zeros(64, 64, dtype=torch.bool)
HOLE[9:49, 15:50] = True  # four whole blocks, parts of others, and a sliver of some
HALVES = np.tri(8, dtype=int)
MASK = np.tri(8, dtype=int) * 5


def page(colour, fill=None):
    image = Image.new("RGBA", (200, 200), colour)
    ImageDraw.Draw(image).ellipse((60, 70, 140, 150), fill, "black", 2)
    return image


def drawing(scale=1):
    image = Image.new("RGB", (128 * scale, 128 * scale), "blue")
    ImageDraw.Draw(image).ellipse([v * scale for v in (10, 10, 90, 80)], "red")
    ImageDraw.Draw(image).polygon([v * scale for v in (0, 128, 128, 128, 128, 70)], "lime")
    return image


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


@may_be_forced
def test_a_brightness_that_gives_way_earns_a_warning():
    with pytest.warns(VDeltaWarning, match=r"brightness=0\.7 gives way to 0\.33"):
        target = BlockTarget.from_masses([[9, 1], [1, 1]], brightness=0.7)
    assert enforce(picture(), target).mean().item() == pytest.approx(1 / 3, abs=0.004)


def test_from_image():
    target = BlockTarget.from_image(picture(32, 48), (2, 4))
    assert torch.allclose(target.w_ref, block_shares(picture(32, 48), (2, 4))[0])
    assert (target.blocks, target.delta) == ((2, 4), 0.02)
    assert BlockTarget.from_image(picture(), channels="each").w_ref.shape == (3, 4, 4)


def test_from_images_is_the_layout_of_their_average():
    images = torch.cat([picture(seed=1) / 4, picture(seed=2)])
    expected = block_shares(images.mean(0, keepdim=True))[0]
    doubled = images[1].repeat_interleave(2, 2)
    for given in (images, iter([images[0], doubled])):
        assert torch.allclose(BlockTarget.from_images(given).w_ref, expected)


def test_from_images_tells_one_colour_image_from_a_stack_of_grey_ones():
    x = picture()[0]
    expected = BlockTarget.from_image(x).w_ref
    for given in (x.permute(1, 2, 0).numpy(), x.repeat(2, 1, 1).numpy()):
        assert torch.allclose(BlockTarget.from_images(given).w_ref, expected)


def test_uneven_blocks_do_not_turn_a_flat_reference_into_a_plaid():
    target = BlockTarget.from_image(np.full((10, 10), 0.5), delta=0)
    assert measure([np.ones((16, 16)), np.ones((13, 7))], target).in_band.all()
    assert measure(picture(10), BlockTarget.from_image(picture(10), delta=0)).in_band


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delta": -0.1}, "negative or NaN"),
        ({"delta": float("nan")}, "negative or NaN"),
        ({"delta": [0.1, 0.1]}, "one value for each block"),
        ({"blocks": (64, 64)}, "more blocks than pixels"),
        ({"blocks": (0, 4)}, "at least one row"),
        ({"blocks": 4}, "rows, columns"),
        ({"blocks": np.arange(1600).reshape(40, 40)}, "1,600 regions"),
        ({"blocks": MASK, "delta": {7: 0.1}}, r"has \[0, 5\]"),
        ({"channels": "rgb"}, "'mean', 'each'"),
        ({"image": torch.zeros(8, 8)}, "all black"),
        ({"image": torch.ones(2, 3, 8, 8)}, "from_images"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        BlockTarget.from_image(**{"image": picture(), **options})


@pytest.mark.parametrize("grid", [[1, 2], [[0, 0]], [[1, -1]], [[1, 2], [3]], [[1, np.nan]]])
def test_bad_masses(grid):
    with pytest.raises(ValueError, match=r"2-D grid|non-negative|equal length"):
        BlockTarget.from_masses(grid)


def test_a_delta_too_wide_to_bind_earns_a_warning():
    with pytest.warns(VDeltaWarning, match="too wide to bind"):
        BlockTarget.from_image(picture(), delta=0.5)


def test_the_colours_of_an_image_are_regions():
    target = BlockTarget.from_masses({"#FF0000": 7, "#0000ff": 2, "#00ff00": 1}, blocks=drawing())
    assert dict(zip(target.blocks, target.w_ref.tolist(), strict=True)) == pytest.approx(
        {"#0000ff": 0.2, "#00ff00": 0.1, "#ff0000": 0.7}
    )


@pytest.mark.parametrize("damage", ["jpeg", "anti-aliased"])
def test_noise_in_a_label_map_is_merged_with_a_warning(damage, tmp_path):
    drawing().save(tmp_path / "map.jpg", quality=60)
    blocks = tmp_path / "map.jpg" if damage == "jpeg" else drawing(4).resize((128, 128))
    with pytest.warns(VDeltaWarning, match="its 3 main ones"):
        target = BlockTarget.from_image(picture(), blocks)
    clean = BlockTarget.from_image(picture(), drawing())
    assert torch.allclose(target.w_ref.sort().values, clean.w_ref.sort().values, atol=0.015)


def test_the_ids_of_a_16_bit_label_map_stay_apart(tmp_path):
    Image.fromarray(MASK.astype(np.uint16)).save(tmp_path / "ids.png")
    assert BlockTarget.from_image(picture(), tmp_path / "ids.png").blocks == (0, 5)


def test_white_on_transparent_is_no_label_map():
    white = np.full((8, 8), 255, np.uint8)
    with pytest.raises(ValueError, match="Transparency counts as white"):
        BlockTarget.from_image(picture(), Image.fromarray(np.dstack([white, np.uint8(MASK * 51)])))


def test_a_photograph_is_no_label_map():
    with pytest.raises(ValueError, match="one flat colour"):
        BlockTarget.from_image(picture(), picture(64))


def test_a_region_that_vanishes_is_named():
    image = drawing()
    image.putpixel((0, 0), (255, 255, 255))
    target = BlockTarget.from_image(picture(), image)
    with pytest.raises(ValueError, match=r"Region #ffffff .* 32×32"):
        measure(picture(), target)


def test_a_densely_hatched_sketch_warns_until_it_is_inverted():
    sketch = files("diffusers_vdelta") / "samples/sketch.png"
    with pytest.warns(VDeltaWarning, match="mostly empty page"):
        BlockTarget.from_image(sketch)
    assert BlockTarget.from_image(sketch, invert=True).w_ref[1:3, 1:3].mean() > 1 / 16
