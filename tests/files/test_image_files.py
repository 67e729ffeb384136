"""What the headers of PNG, TIFF and HEIC say about their values is obeyed, or named."""

import importlib.util
import struct
import sys
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from diffusers_vdelta import BlockTarget, VDeltaWarning, enforce
from diffusers_vdelta._files.image_files import image_files
from diffusers_vdelta._files.images import read
from tests.files.clips import (
    record,
)
from tests.files.test_images import linear_light_profile

RGB = np.random.default_rng(0).uniform(0.2, 0.8, (6, 10, 3))
GREY, ALPHA = RGB[..., :1], RGB[::-1, :, 1:2]
KEYED = np.where(GREY[0, 0] == GREY, 1, RGB)  # the first pixel is the transparent colour
STEPS = np.arange(60).reshape(6, 10, 1) % 4


def bits(x, depth=16):
    return np.rint(x * (2**depth - 1)).astype("u1" if depth <= 8 else "u2")


def linear(x):
    return ((x + 0.055) / 1.055) ** 2.4


def over_white(x):
    return x * ALPHA + 1 - ALPHA


def in_p3(x):
    """Linear sRGB to linear Display P3, from CSS Color 4."""
    matrix = [[0.82246, 0.17754, 0], [0.03319, 0.96681, 0], [0.01708, 0.07240, 0.91052]]
    return 1.055 * (linear(x) @ np.transpose(matrix)) ** (1 / 2.4) - 0.055


def packed(rows, depth):
    """Each row of whole numbers, at so many bits each."""
    each = (rows.reshape(len(rows), -1, 1) >> np.arange(depth)[::-1]) & 1
    return np.packbits(each.reshape(len(rows), -1).astype("u1"), 1)


def png(values, depth=16, **chunks):
    height, width, channels = values.shape
    head = struct.pack(">IIBB3x", width, height, depth, {1: 0, 2: 4, 3: 2, 4: 6}[channels])
    pixels = zlib.compress(np.pad(packed(values, depth), ((0, 0), (1, 0))).tobytes())
    parts = [
        (name.encode() + data)
        for name, data in {"IHDR": head, **chunks, "IDAT": pixels, "IEND": b""}.items()
    ]
    data = b"".join(
        struct.pack(">I", len(p) - 4) + p + struct.pack(">I", zlib.crc32(p)) for p in parts
    )
    return lambda path: path.write_bytes(b"\x89PNG\r\n\x1a\n" + data)


def tiff(values, photometric, patch=None, **options):
    def write(path):
        planar = options.get("planarconfig") == "separate"
        array = np.moveaxis(values, -1, 0) if planar else np.squeeze(values)
        tifffile.imwrite(path, array, photometric=photometric, **options)
        with tifffile.TiffFile(path, mode="r+b") as file:
            for name, value in (patch or {}).items():
                file.pages[0].tags[name].overwrite(value)

    return write


def lzw(values, photometric, **options):
    """A codec that only Pillow has. Each byte is its own code, after a code that clears."""

    def write(path):
        tiff(values, photometric, **options)(path)
        with tifffile.TiffFile(path) as file:
            start, size = file.pages[0].dataoffsets[0], file.pages[0].databytecounts[0]
        data = path.read_bytes()
        codes = [code for byte in data[start : start + size] for code in (256, byte)]
        strip = packed(np.array([[*codes, 257]]), 9).tobytes()
        path.write_bytes(data + strip)
        with tifffile.TiffFile(path, mode="r+b") as file:
            for name, value in (
                ("Compression", 5),
                ("StripOffsets", len(data)),
                ("StripByteCounts", len(strip)),
            ):
                file.pages[0].tags[name].overwrite(value)

    return write


def pillow(mode, **options):
    return lambda path: Image.fromarray(bits(RGB, 8)).convert(mode).save(path, **options)


def numbers(*values):
    return struct.pack(f">{len(values)}I", *(round(value * 1e5) for value in values))


def icc(profile):
    return {"extratags": [(34675, 7, len(profile), profile)]}


LINEAR = linear_light_profile()
P3 = numbers(0.3127, 0.329, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
RGBA, PREMULTIPLIED = np.dstack([RGB, ALPHA]), np.dstack([RGB * ALPHA, ALPHA])
YCBCR = np.array(Image.fromarray(bits(RGB, 8)).convert("YCbCr"))
PALETTE = np.tile(np.arange(256, dtype="u2")[::-1], (3, 1))
EXACT, COARSE = 1e-3, 0.012
SHOWN = {
    "colour.png": (png(bits(RGB)), RGB, 1e-5),
    "alpha.png": (png(bits(RGBA)), over_white(RGB), 1e-4),
    "grey alpha.png": (png(bits(np.dstack([GREY, ALPHA]))), over_white(GREY), 1e-4),
    "grey key.png": (
        png(bits(GREY), tRNS=bits(GREY[0, 0]).astype(">u2").tobytes()),
        KEYED[..., :1],
        EXACT,
    ),
    "colour key.png": (png(bits(RGB), tRNS=bits(RGB[0, 0]).astype(">u2").tobytes()), KEYED, EXACT),
    "8-bit key.png": (
        png(bits(RGB, 8), 8, tRNS=bits(RGB[0, 0], 8).astype(">u2").tobytes()),
        KEYED,
        COARSE,
    ),
    "2-bit key.png": (png(STEPS, 2, tRNS=b"\0\1"), np.where(STEPS == 1, 1, STEPS / 3), EXACT),
    "sBIT.png": (png(bits(GREY, 12) << 4, sBIT=b"\x0c"), GREY, EXACT),
    "linear.png": (png(bits(linear(RGB)), gAMA=numbers(1)), RGB, EXACT),
    "linear grey.png": (png(bits(linear(GREY), 8), 8, gAMA=numbers(1)), GREY, COARSE),
    "usual gamma.png": (png(bits(RGB), gAMA=numbers(0.45455)), RGB, 1e-5),
    "sRGB over gamma.png": (png(bits(RGB), sRGB=b"\0", gAMA=numbers(1)), RGB, 1e-5),
    "cHRM.png": (png(bits(in_p3(RGB)), cHRM=P3), RGB, EXACT),
    "empty cHRM.png": (png(bits(RGB), cHRM=bytes(32), gAMA=bytes(4)), RGB, 1e-5),
    "cICP.png": (png(bits(in_p3(RGB)), cICP=bytes([12, 13, 0, 1]), gAMA=numbers(1)), RGB, EXACT),
    "narrow.png": (png(bits((16 + 219 * RGB) / 255), cICP=bytes([1, 13, 0, 0])), RGB, EXACT),
    "iCCP.png": (
        png(bits(linear(GREY.repeat(3, 2))), iCCP=b"a\0\0" + zlib.compress(LINEAR)),
        GREY,
        EXACT,
    ),
    "white is zero 1.tif": (tiff(GREY < 0.5, 0), GREY >= 0.5, 0),
    "white is zero 8.tif": (tiff(bits(1 - GREY, 8), 0), GREY, COARSE),
    "white is zero 16.tif": (tiff(bits(1 - GREY), 0), GREY, EXACT),
    "white is zero MM.tif": (tiff(bits(1 - GREY), 0, byteorder=">"), GREY, EXACT),
    "white is zero float.tif": (tiff(1 - GREY, 0), GREY, EXACT),
    "white is zero LZW.tif": (lzw(bits(1 - GREY), 0), GREY, EXACT),
    "12.tif": (
        tiff(packed(bits(GREY, 12), 12), 1, {"BitsPerSample": 12, "ImageWidth": 10}),
        GREY,
        EXACT,
    ),
    "4.tif": (tiff(packed(STEPS, 4), 1, {"BitsPerSample": 4, "ImageWidth": 10}), STEPS / 15, EXACT),
    "half.tif": (tiff(RGB.astype("f2"), 2), RGB, EXACT),
    "deflated float.tif": (tiff(RGB.astype("f4"), 2, compression="zlib"), RGB, EXACT),
    "LZW float.tif": (lzw(GREY.astype("f4"), 1, byteorder=">"), GREY, EXACT),
    "LZW colour.tif": (lzw(bits(linear(RGB)), 2, **icc(LINEAR)), RGB, EXACT),
    "LZW associated.tif": (lzw(bits(PREMULTIPLIED), 2, extrasamples=[1]), over_white(RGB), EXACT),
    "planar.tif": (tiff(bits(RGB), 2, planarconfig="separate"), RGB, EXACT),
    "associated.tif": (tiff(bits(PREMULTIPLIED, 8), 2, extrasamples=[1]), over_white(RGB), COARSE),
    "associated float.tif": (tiff(PREMULTIPLIED, 2, extrasamples=[1]), over_white(RGB), EXACT),
    "unspecified.tif": (tiff(RGBA, 2, extrasamples=[0]), RGB, EXACT),
    "second extra.tif": (
        tiff(np.dstack([GREY, GREY, ALPHA]), 1, extrasamples=[0, 2], planarconfig="contig"),
        over_white(GREY),
        EXACT,
    ),
    "CMYK.tif": (tiff(np.dstack([1 - RGB, 0 * GREY]), 5), RGB, COARSE),
    "palette.tif": (tiff(bits(1 - GREY, 8), 3, colormap=PALETTE * 257), GREY, COARSE),
    "8-bit palette.tif": (tiff(bits(1 - GREY, 8), 3, colormap=PALETTE), GREY, COARSE),
    "YCbCr.tif": (tiff(YCBCR, 6, subsampling=(1, 1)), RGB, 0.02),
    "Lab.tif": (pillow("LAB"), RGB, 0.04),
    "JPEG.tif": (pillow("RGB", compression="jpeg", quality=100), RGB, COARSE),
    "profile.tif": (tiff(linear(RGB), 2, **icc(LINEAR)), RGB, EXACT),
}


@pytest.mark.parametrize("name", SHOWN)
def test_as_a_viewer_shows_it(name, tmp_path):
    write, expected, tolerance = SHOWN[name]
    write(tmp_path / name)
    sources = [tmp_path / name]
    if name.endswith(".png") or name in ("white is zero 16.tif", "planar.tif", "12.tif"):
        sources.append(Image.open(tmp_path / name))
    for source in sources:
        assert np.abs(read(source).x[0].permute(1, 2, 0).numpy() - expected).max() <= tolerance


@pytest.mark.parametrize(
    "name", ["white is zero 16.tif", "12.tif", "grey key.png", "colour key.png"]
)
def test_an_image_that_pillow_has_loaded(name, tmp_path):
    write, expected, _ = SHOWN[name]
    write(tmp_path / name)
    image = Image.open(tmp_path / name)
    image.load()
    assert np.abs(read(image).x[0].permute(1, 2, 0).numpy() - expected).max() <= COARSE


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(orientation, tmp_path, monkeypatch):
    monkeypatch.setattr("diffusers_vdelta._files.colour.STRIP_PIXELS", 40)
    image = Image.fromarray(bits(RGB, 8))
    image.getexif()[274] = orientation
    tag = {"extratags": [(274, 3, 1, orientation)]}
    exif = image.getexif().tobytes()[6:]
    for write in (
        tiff(RGB, 2, **tag),
        lzw(bits(RGB), 2, **tag),
        png(bits(RGB), eXIf=exif),
        png(bits(RGB, 8), 8, eXIf=exif),
    ):
        write(tmp_path / "a")
        shown = read(tmp_path / "a").x[0].permute(1, 2, 0).numpy()
        assert np.abs(shown - np.array(ImageOps.exif_transpose(image)) / 255).max() < COARSE


REFUSED = {
    "HDR": png(bits(RGB), cICP=bytes([9, 16, 0, 1])),
    "primaries 99": png(bits(RGB), cICP=bytes([99, 13, 0, 1])),
    "int8, which has no agreed white": tiff(STEPS.astype("i1"), 1),
    "int16, which has no agreed white": tiff(STEPS.astype("i2"), 1),
    "uint32, which has no agreed white": tiff(STEPS.astype("u4"), 1),
    "uint64, which has no agreed white": tiff(STEPS.astype("u8"), 1),
    "no pixels": tiff(bits(GREY), 1, {"ImageWidth": 0}),
    "complex": tiff(GREY.astype("c8"), 1),
    "16-bit CIELAB": tiff(bits(RGB), 2, {"PhotometricInterpretation": 8}),
    "CFA": tiff(bits(GREY), 1, {"PhotometricInterpretation": 32803}),
    "subsampled": tiff(YCBCR, 6, {"YCbCrSubSampling": (2, 2)}, subsampling=(1, 1)),
    "inks": tiff(bits(RGBA, 8), 5, extratags=[(332, 3, 1, 2)]),
    "beyond": tiff(RGB * 4, 2, **icc(LINEAR)),
    "pip install imagecodecs": lzw(RGB.astype("f4"), 2),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refused_with_the_cause(cause, tmp_path):
    if "imagecodecs" in cause and importlib.util.find_spec("imagecodecs"):
        pytest.skip("imagecodecs is installed")
    REFUSED[cause](tmp_path / "picture")
    with pytest.raises(ValueError, match=f"picture .*{cause}"):
        read(tmp_path / "picture")


def test_ids_survive_an_srgb_profile_and_a_signed_type(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tiff(bits(RGB), 2, **icc(srgb))(tmp_path / "a.tif")
    assert np.array_equal(bits(read(tmp_path / "a.tif").x[0].permute(1, 2, 0).numpy()), bits(RGB))
    tiff(STEPS.astype("i4") - 1, 1)(tmp_path / "ids.tif")
    assert BlockTarget.from_image(RGB, tmp_path / "ids.tif").blocks == (-1, 0, 1, 2)


def test_deep_colour_comes_back_as_a_pil_image(tmp_path):
    tiff(RGB, 2)(tmp_path / "a.tif")
    with pytest.warns(VDeltaWarning, match="depth beyond 8 bits"):
        result = enforce(tmp_path / "a.tif", BlockTarget.from_image(RGB, (1, 2)))
    assert np.abs(np.array(result) / 255 - RGB).max() < COARSE


def test_heic(tmp_path, monkeypatch):
    heif = pytest.importorskip("pillow_heif")
    x = np.kron(RGB, np.ones((16, 16, 1)))
    image = Image.fromarray(bits(in_p3(np.rot90(x)), 8))
    image.getexif()[274] = 6
    options = {"quality": -1, "chroma": 444, "exif": image.getexif().tobytes()}
    for name, transfer in ("IMG.HEIC", 13), ("hdr.heic", 18):
        file = heif.from_bytes("RGB", image.size, image.tobytes())
        file.save(tmp_path / name, color_primaries=12, transfer_characteristics=transfer, **options)
    assert np.abs(read(tmp_path / "IMG.HEIC").x[0].permute(1, 2, 0).numpy() - x).max() < 0.025
    with pytest.raises(ValueError, match="HDR"):
        read(tmp_path / "hdr.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match=r"IMG\.HEIC.*pip install pillow-heif"):
        BlockTarget.from_images(tmp_path)


def test_typescript_in_a_folder_is_no_video(tmp_path):
    (tmp_path / "index.ts").write_text("export const a = 1;\n")
    video = record(tmp_path / "clip.ts", None, count=2)
    assert list(image_files(tmp_path, videos=True)) == [video]
