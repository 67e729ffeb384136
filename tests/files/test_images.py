"""Files and arrays as people bring them give the masses of a clean PNG."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

from diffusers_vdelta import BlockTarget, measure
from diffusers_vdelta._files.images import Strips, read

GREY = np.kron(np.arange(16).reshape(4, 4) * 15 + 20, np.ones((8, 16))).astype(np.uint8)
RGB = np.dstack([GREY] * 3)
CLEAN = BlockTarget.from_image(GREY)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(RGB)).save(path, exif=exif)


def in_mode(mode, **options):
    return lambda path: Image.fromarray(GREY).convert(mode).save(path, **options)


def linear_light_profile():
    """sRGB's primaries with a gamma of one."""
    data = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    at = data.index(b"para") + 12
    return data[:at] + struct.pack(">5i", 65536, 65536, 0, 65536, 0) + data[at + 20 :]


def in_linear_light(path):
    linear = ((RGB / 255 + 0.055) / 1.055) ** 2.4
    Image.fromarray((linear * 255).round().astype(np.uint8)).save(
        path, icc_profile=linear_light_profile()
    )


WRITERS = {
    "rotated.jpg": rotated,
    "rotated.tif": rotated,
    "cmyk.jpg": in_mode("CMYK"),
    "palette.png": in_mode("P"),
    "opaque.png": in_mode("RGBA"),
    "image.webp": in_mode("RGB", lossless=True),
    "image.bmp": in_mode("RGB"),
    "image.gif": in_mode("L"),
    "Esquisse d’été.PNG": in_mode("RGB"),
    "broken profile.png": in_mode("RGB", icc_profile=b"nonsense"),
    "linear.png": in_linear_light,
    "16.png": lambda path: Image.fromarray(GREY.astype(np.uint16) * 257).save(path),
    "16.tif": lambda path: tifffile.imwrite(path, GREY.astype(np.uint16) * 257, byteorder=">"),
    "16 colour.tif": lambda path: tifffile.imwrite(path, RGB.astype(np.uint16) * 257),
    "float.tif": lambda path: Image.fromarray(GREY.astype(np.float32) / 255).save(path),
    "double.tif": lambda path: tifffile.imwrite(path, GREY / 255),
    "float colour.tif": lambda path: tifffile.imwrite(
        path, np.float32(RGB / 255), photometric="rgb"
    ),
    "ink on nothing.png": lambda path: Image.fromarray(np.dstack([0 * RGB, 255 - GREY])).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files(name, tmp_path):
    WRITERS[name](tmp_path / name)
    target = BlockTarget.from_image(tmp_path / name)
    assert torch.allclose(target.w_ref, CLEAN.w_ref, atol=1e-3)
    assert target._spec.level.item() == pytest.approx(GREY.mean() / 255, abs=2e-3)
    with_pillow = name in ("rotated.jpg", "rotated.tif", "linear.png")
    own = target if name == "ink on nothing.png" else CLEAN  # results are not laid over white
    assert (
        measure(Image.open(tmp_path / name) if with_pillow else tmp_path / name, own).E_block < 5e-3
    )


def test_one_bit_images():
    mask = GREY > 100
    assert BlockTarget.from_image(Image.fromarray(mask)) == BlockTarget.from_image(mask * 1.0)


def test_a_folder_with_other_files_in_it(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "A.PNG")
    for name in (".DS_Store", "._A.PNG", "notes.txt"):
        (tmp_path / name).write_text("no image")
    assert BlockTarget.from_images(tmp_path) == CLEAN


@pytest.mark.parametrize(
    "array",
    [
        RGB,
        RGB / 255,
        RGB.transpose(2, 0, 1),
        RGB[None],
        RGB[..., ::-1],
        GREY[..., None],
        GREY[None],
    ],
)
@pytest.mark.parametrize("convert", [np.asarray, lambda array: torch.tensor(array.copy())])
def test_arrays(array, convert):
    assert torch.allclose(BlockTarget.from_image(convert(array)).w_ref, CLEAN.w_ref)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (RGB / 127.5 - 1, r"\[-1, 1\]"),
        (RGB * 1.0, "divide by 255"),
        (RGB.astype(int), "no agreed white"),
        (np.ones((3, 8, 3)), "channel axis"),
        (np.ones((8, 8, 8)), "channel axis"),
        (np.full((8, 8), np.nan), "NaN"),
    ],
)
def test_ambiguous_arrays(array, cause):
    with pytest.raises(ValueError, match=cause):
        BlockTarget.from_image(array)


@pytest.mark.parametrize(
    ("side", "cause"), [(None, "cannot be read"), (9000, "limit"), (90000, "limit")]
)
def test_truncated_and_oversized_files(side, cause, tmp_path):
    path = tmp_path / "bad.png"
    Image.fromarray(RGB).save(path)
    data = path.read_bytes()
    if side:  # a header that claims so many pixels: it must be refused before any is decoded
        header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
        data = data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
    path.write_bytes(data[:-40])
    with pytest.raises(ValueError, match=rf"bad\.png.*{cause}"):
        BlockTarget.from_image(path)


@pytest.mark.parametrize("name", ["IMG.HEIC", "IMG.DNG", "layers.psd", "art.svg", "download"])
def test_a_picture_that_cannot_be_read_is_named(name, tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    (tmp_path / name).write_bytes((tmp_path / "a.png").read_bytes()[:20])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        BlockTarget.from_images(tmp_path)


@pytest.mark.parametrize(
    ("background", "expected"),
    [(None, [255]), ("black", [0]), (7, [7]), ("#336699", [51, 102, 153]), ((1, 2, 3), [1, 2, 3])],
)
def test_background(background, expected):
    page = Image.new("LA", (8, 8))
    page.paste((90, 255), (0, 0, 8, 2))
    batch = read(page, background=background)
    assert (batch.x[0, :, -1, 0] * 255).tolist() == pytest.approx(expected)
    assert (batch.x[0, :, 0, 0] * 255).tolist() == pytest.approx([90] * len(expected))
    assert Strips(page, background=background).transparent == 0.75


@pytest.mark.parametrize("background", ["beige-ish", 0.5, (1, 2), (0, 0, 300), "#00000000"])
def test_bad_background(background):
    with pytest.raises(ValueError, match="opaque colour"):
        read(RGB, background=background)


def test_strips_make_up_the_image(monkeypatch):
    monkeypatch.setattr("diffusers_vdelta._files.images.STRIP_PIXELS", 64 * 5)
    image = Image.fromarray(np.dstack([RGB, GREY[::-1]]))
    strips = Strips(image, "red")
    tops, parts = zip(*strips, strict=True)
    assert (strips.size, tops) == (GREY.shape, tuple(range(0, 32, 5)))
    assert torch.equal(torch.cat(parts, 2), read(image, background="red").x)
    assert strips.transparent == pytest.approx(1 - GREY.mean() / 255)


@pytest.mark.parametrize("form", [np.asarray, Image.fromarray, lambda x: torch.tensor(x / 255)])
def test_alpha_can_be_kept_apart_and_put_back(form):
    image = form(np.dstack([RGB, GREY[::-1]]))
    batch = read(image, keep_alpha=True)
    assert torch.allclose(batch.x.float(), read(RGB).x)
    assert torch.allclose(batch.alpha.float(), read(GREY[::-1]).x)
    assert np.array_equal(batch.restore(batch.x), image)
