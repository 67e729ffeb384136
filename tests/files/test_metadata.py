"""What a file says about itself is in its copy, or is among the losses."""

import struct
import zlib
from fractions import Fraction

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from PIL.ExifTags import IFD, Base
from PIL.PngImagePlugin import PngInfo

from diffusers_vdelta._files.formats import open_media, writer_for
from diffusers_vdelta._files.image_files import png_chunks
from diffusers_vdelta._files.media import WriteOptions
from diffusers_vdelta._files.metadata import Metadata
from diffusers_vdelta._files.pictures import write_png
from diffusers_vdelta._files.writing import png_chunk
from tests.files.clips import drifting, save_animation
from tests.files.test_pictures import copied

FRAMES = drifting(2)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CONVERTED = "colour space (the result is converted to sRGB)"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Copy a file, and return the names of what was lost."""
    monkeypatch.chdir(tmp_path)

    def lost(name, out):
        source = open_media(tmp_path / name)
        result = open_media(copied(source, tmp_path / out))
        writer = writer_for(result.path, [source], WriteOptions())
        return {name for name, _ in writer.lost(source, result)}

    return lost


def still(name, **options):
    Image.fromarray(FRAMES[0]).save(name, **options)
    return name


def png(path, before=(), after=(), count=1, **options):
    data = save_animation(path, FRAMES[:count], duration=50, **options).read_bytes()
    first, last = (b"".join(png_chunk(*one) for one in part) for part in (before, after))
    path.write_bytes(data[:33] + first + data[33:-12] + last + data[-12:])
    return path


def chunks_in(path):
    with path.open("rb") as file:
        return list(png_chunks(file))


@pytest.mark.parametrize("count", [1, 2])
def test_a_png_keeps_its_chunks(count, copy, tmp_path):
    before = [
        *((b"gAMA", struct.pack(">I", 45455)), (b"sRGB", b"\1"), (b"cICP", bytes([1, 13, 0, 1]))),
        (b"cHRM", struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)),
        *((b"pHYs", struct.pack(">IIx", 2, 1)), (b"oFFs", bytes(9)), (b"ruLe", b"thirds")),
        *((b"tEXt", b"Comment\0vdelta generate"), (b"tEXt", b"Software\0vdelta and more")),
    ]
    after = [(b"comf", b"workflow\0{}"), (b"comf", b"prompt\0{}"), (b"tEXt", b"Comment\0second")]
    source = png(
        tmp_path / "in.png", before, [*after, (b"zTXt", b"Z\0\0" + zlib.compress(b"z"))], count
    )
    assert copy(source, "out.png") == set()
    assert set(chunks_in(tmp_path / "out.png")) >= {*before, *after, (b"tEXt", b"Z\0z")}
    assert copy(source, "out.webp") >= {"comf chunk", "sRGB chunk", "pixel shape", 'text "Comment"'}


@pytest.mark.parametrize(
    ("name", "data", "lost"),
    [
        (b"caBX", b"vouches for the old pixels", {"caBX chunk"}),
        (b"cICP", bytes([12, 13, 0, 1]), {CONVERTED}),
        (b"gAMA", struct.pack(">I", 100_000), {CONVERTED}),
        (b"vdLT", b"vdelta generate", set()),
        (b"tEXt", b"Software\0vdelta generate", set()),
    ],
)
def test_a_chunk_that_would_be_untrue_is_not_copied(name, data, lost, copy, tmp_path):
    assert copy(png(tmp_path / "in.png", [(name, data)]), "out.png") == lost
    assert [name for name, _ in chunks_in(tmp_path / "out.png")] == [b"IHDR", b"IDAT"]


def test_chunks_pass_through_the_info_of_a_pil_image(tmp_path):
    source = png(tmp_path / "in.png", [(b"pHYs", struct.pack(">IIx", 2, 1))], [(b"comf", b"a")])
    image = Image.new("L", (1, 1))
    image.info = open_media(source).metadata.info
    assert Metadata.of(image).details == {("comf chunk", b"a"), ("pixel shape", (2, 1))}


def test_the_shape_of_pixels(copy, tmp_path):
    exif = Image.Exif()
    exif[Base.Orientation] = 6
    png(tmp_path / "turned.png", [(b"pHYs", struct.pack(">IIx", 2, 1))], exif=exif)
    still("a.tif", resolution_unit=1, x_resolution=10, y_resolution=20)
    for name, at, patch in (("a.jpg", 13, b"\0\0\1\0\2"), ("a.gif", 12, bytes([128 - 15]))):
        data = (tmp_path / still(name)).read_bytes()
        (tmp_path / name).write_bytes(data[:at] + patch + data[at + len(patch) :])
    for name in ("turned.png", "a.tif", "a.jpg", "a.gif"):
        assert (copy(name, "out.png"), copy(name, "out.jpg")) == (set(), {"pixel shape"})
        assert Image.open("out.png").info["aspect"] == (1, 2)


@pytest.mark.parametrize(
    ("comment", "lost"), [(b"ASCII\0\0\0for the cover", {'text "parameters"'}), (bytes(40), set())]
)
@pytest.mark.parametrize("out", ["out.jpg", "out.webp", "out.tif"])
def test_parameters_take_only_a_blank_user_comment(comment, lost, out, copy):
    exif, text = Image.Exif(), PngInfo()
    exif[IFD.Exif] = {Base.UserComment: comment}
    text.add_text("parameters", "a fox")
    assert copy(still("in.png", exif=exif, pnginfo=text), out) == lost
    found = Image.open(out).getexif().get_ifd(IFD.Exif)[Base.UserComment]
    assert found == (comment if lost else b"UNICODE\0" + "a fox".encode("utf-16-be"))


@pytest.mark.parametrize("out", ["out.jpg", "out.png", "out.webp", "out.tif"])
def test_exif_text_beyond_ascii(out, copy, tmp_path):
    exif, name = Image.Exif(), "© Zoë".encode()
    exif.update({Base.Copyright: name, Base.Orientation: 3})
    lost = copy(still("in.jpg", exif=exif, dpi=(300, 300)), out)
    assert (lost, name in (tmp_path / out).read_bytes()) == (set(), True)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_a_tiff_of_any_depth_holds_all_of_exif(dtype, channels, tmp_path):
    pixels = np.dstack([*FRAMES])[..., :channels]
    pixels = (pixels / 255 if dtype == "f4" else pixels).astype(dtype)
    options = {"extrasamples": [2]} if channels in (2, 4) else {}
    kind = "rgb" if channels > 2 else "minisblack"
    tifffile.imwrite(tmp_path / "in.tif", pixels.squeeze(), photometric=kind, **options)
    source, exif = open_media(tmp_path / "in.tif"), Image.Exif()
    exif.update({Base.Artist: "me", IFD.Exif: {Base.FNumber: 2.0}, IFD.GPSInfo: {1: "N"}})
    source.metadata = Metadata({"parameters": "a fox"}, exif.tobytes(), b"<x/>", (300, 300))
    out = copied(source, tmp_path / "out.tif")
    assert open_media(out).details >= source.details
    with tifffile.TiffFile(out) as file:
        assert np.array_equal(file.asarray(), pixels.squeeze())
        assert file.pages[0].tags["GPSTag"].value == {"GPSLatitudeRef": "N"}
        assert list(file.pages[0].extrasamples) == options.get("extrasamples", [])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("out", ["out.jpg", "out.png", "out.webp"])
def test_the_notes_of_a_turned_camera_stay_at_their_offset(order, out, copy):
    exif, note = Image.Exif(), b"points into the EXIF around it"
    exif.update({Base.Orientation: 6, Base.Make: "Acme", IFD.Exif: {Base.MakerNote: note}})
    exif.update({Base.XResolution: 72, Base.YResolution: 72, Base.ResolutionUnit: 2})
    exif.endian = order
    assert copy(still("in.jpg", exif=exif), out) == set()
    with Image.open(out) as image:
        assert Base.Orientation not in image.getexif()
        assert image.info["exif"].endswith(exif.tobytes()[-len(note) - 40 :])
        assert len(image.info["exif"].removeprefix(b"Exif\0\0")) == len(exif.tobytes()) - 6


def test_the_rest_of_a_long_xmp_packet_is_named(copy):
    rest = b"http://ns.adobe.com/xmp/extension/\0a depth map"
    still("in.jpg", extra=b"\xff\xe1" + struct.pack(">H", len(rest) + 2) + rest)
    assert copy("in.jpg", "out.jpg") == {"APP1 segment"}


def test_every_comment_is_kept_and_other_blocks_are_named(copy, tmp_path):
    gif = save_animation(tmp_path / "in.gif", FRAMES, comment="first", loop=0)
    gif.write_bytes(gif.read_bytes()[:-1] + b"!\xfe\4caf\xe9\0!\xff\x0bXMP DataXMP\1a\0;")
    assert copy(gif, "out.gif") == {"XMP DataXMP block"}
    still("in.jpg", comment=b"caf\xe9", extra=b"\xff\xfe\0\7first\xff\xeb\0\4JP")
    assert copy("in.jpg", "out.jpg") == {"APP11 segment"}
    assert {Image.open(f"out.{end}").info["comment"].decode() for end in ("gif", "jpg")} == {
        "first\ncafé"
    }


def test_xmp_is_kept_or_named_with_every_pillow(copy, tmp_path):
    packet = b"http://ns.adobe.com/xap/1.0/\0<x>rated</x>"
    still("in.jpg", extra=b"\xff\xe1" + struct.pack(">H", len(packet) + 2) + packet)
    tifffile.imwrite("in.tif", FRAMES[0], extratags=[(700, "B", 12, packet[-12:])], software=False)
    for name in ("in.jpg", "in.tif"):
        assert (copy(name, "out.png"), copy(name, "out.bmp")) == (set(), {"XMP"})
        assert b"<x>rated</x>" in (tmp_path / "out.png").read_bytes()


def test_an_animation_keeps_its_profile_or_names_it(copy, tmp_path):
    source = png(tmp_path / "in.png", count=2, icc_profile=SRGB, loop=2)
    assert (copy(source, "out.webp"), copy(source, "out.gif")) == (set(), {"colour profile"})
    assert Image.open("out.webp").info["icc_profile"] == SRGB
    assert copy(source, "out.mp4") == {"loop count"}


def test_a_video_is_not_said_to_lack_what_means_nothing_in_it(copy, tmp_path):
    tags = [(b"sRGB", b"\0"), (b"gAMA", struct.pack(">I", 45455))]
    png(tmp_path / "a.png", tags, dpi=(96, 96))
    save_animation(tmp_path / "a.gif", FRAMES, loop=0)
    for name in ("a.png", "a.gif", still("a.jpg", icc_profile=SRGB, dpi=(72, 72))):
        assert copy(name, "out.mp4") == set()
    linear = png(tmp_path / "linear.png", [(b"gAMA", struct.pack(">I", 100_000))])
    assert copy(linear, "out.mp4") == {CONVERTED}


def test_what_no_result_holds_is_named(copy, tmp_path):
    tifffile.imwrite("in.tif", FRAMES[0], extratags=[(33550, "d", 3, (1, 1, 0))])
    assert copy("in.tif", "out.tif") == {"TIFF tag 33550"}
    save_animation(tmp_path / "in.png", np.stack(drifting(3)), default_image=True)
    assert copy("in.png", "out.png") == {"picture for viewers without animation"}
    write_png(tmp_path / "in.png", [257 * x.astype("u2") for x in FRAMES], [], [Fraction(1)] * 2)
    assert copy("in.png", "out.png") == {"16 bits"}
    body = (tmp_path / still("in.webp")).read_bytes()[8:] + b"flow\3\0\0\0{ }\0"
    (tmp_path / "in.webp").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    assert copy("in.webp", "out.png") == {"flow chunk"}
