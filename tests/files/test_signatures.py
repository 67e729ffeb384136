"""A signed file is still a sound file of its format, and any change to it is noticed."""

import io
import struct
from contextlib import closing

import av
import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo

from diffusers_vdelta._files.formats import OUTPUTS, VIDEO_OUTPUTS, open_media, writer_for
from diffusers_vdelta._files.image_files import png_chunks
from diffusers_vdelta._files.images import InMemory
from diffusers_vdelta._files.media import WriteOptions
from diffusers_vdelta._files.writing import EDITED, png_chunk, sign, signature_of
from tests.files.clips import drifting

SIGNATURE = "vdelta enforce 0123456789abcdef"


def repaint(path):
    """Give a PNG other pixels, and leave every other chunk as it is."""
    with Image.open(path) as image, path.open("rb") as file:
        ImageOps.flip(image).save(flipped := io.BytesIO(), "PNG")
        parts = [part for part in png_chunks(file) if part[0] != b"IDAT"]
    parts += [part for part in png_chunks(flipped) if part[0] == b"IDAT"]
    parts.append((b"IEND", b""))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*p) for p in parts))


def written(path, count=1):
    source = InMemory(np.stack(drifting(count)) if count > 1 else drifting(2)[0])
    writer_for(path, [source], WriteOptions()).write(path, map(source.frame, range(count)), 0)
    return path


def held(path):
    with closing(open_media(path)) as media:
        return [media.frame(i).tobytes() for i in range(len(media))], media.details


@pytest.mark.parametrize(
    ("suffix", "count"),
    [*((suffix, 1) for suffix in sorted(OUTPUTS)), (".gif", 3), (".webp", 3), (".png", 3)],
)
def test_every_format_is_signed_and_shows_any_edit(suffix, count, tmp_path):
    if suffix in (".heic", ".heif"):
        pytest.importorskip("pillow_heif")
    if suffix == ".avif" and suffix not in Image.registered_extensions():
        pytest.skip("this Pillow has no AVIF")
    path = written(tmp_path / f"a{suffix}", 3 if suffix in VIDEO_OUTPUTS else count)
    before = held(path)
    assert signature_of(path) == ""
    sign(path, SIGNATURE)
    assert (signature_of(path), held(path)) == (SIGNATURE, before)
    data = path.read_bytes()
    for at in (2, len(data) // 2):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        assert signature_of(path) == EDITED
    path.write_bytes(data + b"more")
    assert signature_of(path) == EDITED


def test_the_signature_lies_within_the_length_that_a_file_states(tmp_path):
    for name in ("a.webp", "a.mkv", "a.png"):
        sign(written(tmp_path / name), SIGNATURE)
    data = (tmp_path / "a.webp").read_bytes()
    assert struct.unpack_from("<I", data, 4) == (len(data) - 8,)
    _, segment = (tmp_path / "a.mkv").read_bytes().split(b"\x18\x53\x80\x67\x01", 1)
    assert int.from_bytes(segment[:7], "big") == len(segment) - 7
    Image.open(tmp_path / "a.png").verify()


@pytest.mark.parametrize(
    ("key", "text", "found"),
    [
        ("Software", "vdelta generate", "vdelta generate"),
        ("Software", "vdelta enforce", "vdelta enforce"),
        ("Software", "vdelta enforce, then a brush", ""),
        ("Comment", "vdelta generate", ""),
        ("Comment", "for a video made with vdelta generate", ""),
    ],
)
def test_the_text_of_earlier_releases(key, text, found, tmp_path):
    info = PngInfo()
    info.add_text(key, text)
    Image.new("L", (2, 2)).save(tmp_path / "a.png", pnginfo=info)
    assert signature_of(tmp_path / "a.png") == found


def test_the_other_marks_of_earlier_releases(tmp_path):
    mark, info = SIGNATURE.encode(), PngInfo()
    info.add(b"vdLT", mark)
    profile = np.random.default_rng(0).bytes(100_000)
    Image.new("L", (2, 2)).save(tmp_path / "a.png", pnginfo=info, icc_profile=profile)
    gif, webp = (written(tmp_path / name, 2) for name in ("a.gif", "a.webp"))
    gif.write_bytes(gif.read_bytes()[:-1] + b"!\xfe\x1f" + mark + b"\0;")
    webp.write_bytes(webp.read_bytes() + b"ISFT\x1f\0\0\0" + mark + b"\0")
    for suffix in VIDEO_OUTPUTS:
        with av.open(str(tmp_path / f"a{suffix}"), "w") as file:
            stream = file.add_stream("libvpx-vp9" if suffix == ".webm" else "libx264", 8)
            stream.width, stream.height, stream.metadata["handler_name"] = 64, 48, SIGNATURE
            file.mux([*stream.encode(av.VideoFrame.from_ndarray(drifting(2)[0])), *stream.encode()])
    assert {signature_of(path) for path in tmp_path.iterdir()} == {SIGNATURE}
