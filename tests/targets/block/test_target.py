import copy
import json
import pickle
from importlib.resources import files

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

from diffusers_vdelta import BlockTarget, VDeltaWarning, measure
from tests.support import FIXTURES, block_shares, picture

MASK = np.tri(8, dtype=int) * 5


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


def test_is_immutable():
    grid = torch.ones(2, 2, dtype=torch.float64)
    target = BlockTarget.from_masses(grid)
    grid[0, 0] = target.w_ref[1, 1] = 9
    assert target.w_ref.tolist() == [[0.25, 0.25], [0.25, 0.25]]
    with pytest.raises(AttributeError, match="immutable"):
        target.delta = 1


@pytest.mark.parametrize(
    "target",
    [
        BlockTarget.from_image(picture(), (3, 2), channels="each", exposure="free"),
        BlockTarget.from_masses({0: 3, 5: 7}, {5: np.inf}, blocks=MASK, brightness=0.3),
        BlockTarget.from_latents(8 * picture(channels=4) - 2, delta=0),
    ],
)
def test_round_trips(target, tmp_path):
    target.save(tmp_path / "target.json")
    loaded = BlockTarget.load(tmp_path / "target.json")
    assert loaded == pickle.loads(pickle.dumps(target)) == copy.deepcopy(target) == target
    assert hash(loaded) == hash(target)
    assert torch.equal(loaded.w_ref, target.w_ref)
    assert loaded != BlockTarget.from_masses([[1, 2]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_opens_however_it_was_saved(encoding, tmp_path):
    text = (FIXTURES / "target_v1.json").read_text().replace("\n", "\r\n")
    (tmp_path / "t.json").write_bytes(text.encode(encoding))
    assert BlockTarget.load(tmp_path / "t.json") == BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)


def test_version_1_regions_open():
    target = BlockTarget.load(FIXTURES / "regions_v1.json")
    assert target == BlockTarget.from_masses([3, 7], [1, 0.01], blocks=MASK, brightness=0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (None, "truncated"),
        ({"version": 4}, "version 4.*Upgrade"),
        ({"format": "other"}, "no kind of target"),
        ({"detla": 1}, '"detla" is unknown'),
        ({"delta": "small"}, '"delta" must be numbers'),
        ({"delta": -1}, "negative"),
        ({"w_ref": [[1, 1, 1, 1]]}, "sum to one"),
        ({"w_ref": [[1]]}, "4 shares"),
        ({"level": [2]}, '"level"'),
        ({"blocks": [2, "2"]}, '"blocks"'),
        ({"blocks": [10**6, 10**6]}, "limit"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(change, cause, tmp_path):
    text = (FIXTURES / "target_v1.json").read_text()
    (tmp_path / "bad.json").write_text(
        json.dumps(json.loads(text) | change) if change else text[:60]
    )
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        BlockTarget.load(tmp_path / "bad.json")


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


def drawing(scale=1):
    image = Image.new("RGB", (128 * scale, 128 * scale), "blue")
    ImageDraw.Draw(image).ellipse([v * scale for v in (10, 10, 90, 80)], "red")
    ImageDraw.Draw(image).polygon([v * scale for v in (0, 128, 128, 128, 128, 70)], "lime")
    return image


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
