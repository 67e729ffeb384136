"""What a picture says about itself: text, EXIF, XMP, resolution and chunks.

`Metadata` reads all of it from any format, and gives it in the form that each format stores. What
no result can keep is named, so that the user is told.
"""

import io
import re
import struct
import warnings
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.PngImagePlugin import PngInfo

from .colour import from_tags, is_srgb
from .image_files import file_of, open_image, png_chunks
from .writing import COMMAND, Chunk

Details = set[tuple[str, Hashable]]  # pairs of a name for the user and a value

_XMP_KEY = "XML:com.adobe.xmp"
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:=["\']|>))\d')
_JPEG_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_UNICODE = b"UNICODE\0"  # starts a UserComment in UTF-16
_RESOLUTION = (Base.XResolution, Base.YResolution, Base.ResolutionUnit)
# A TIFF keeps these among the tags that describe its pixels, which must not be copied.
_DESCRIPTIVE = (
    *(Base.DocumentName, Base.ImageDescription, Base.Make, Base.Model, Base.Software),
    *(Base.DateTime, Base.Artist, Base.HostComputer, Base.Copyright, Base.Rating),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject),
)
_LAST_LAYOUT_TAG = 33000  # those beyond it are not about how the pixels are stored
_TEXT_CHUNKS, _COLOUR_CHUNKS = (b"tEXt", b"zTXt", b"iTXt"), (b"gAMA", b"cHRM", b"sRGB", b"cICP")
# These are made anew, or say only how the pixels were stored, or who stored them and when.
_OWN_CHUNKS = (
    *(b"IHDR", b"PLTE", b"tRNS", b"acTL", b"fcTL", b"iCCP", b"eXIf", b"pHYs", b"sBIT", b"hIST"),
    *(b"iDOT", b"tIME", b"vdLT", b"vdSG"),
    *(b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ", b"ISFT"),
)
_OWN_BLOCKS = (b"NETSCAPE2.0", b"ANIMEXTS1.0", b"VDELTA  1.0", b"ImageMagick")  # of a GIF
_OWN_SEGMENTS = re.compile(rb"JF|AVI1|Exif|ICC_PROFILE|MPF|Photoshop|Adobe|vdelta |" + _JPEG_XMP)
_EARLIER_MARK = re.compile(COMMAND.decode())  # earlier releases signed a file in its text
_DAMAGED = (OSError, ValueError, TypeError, LookupError, SyntaxError, struct.error)


@dataclass
class Metadata:
    """As it applies to the picture once that is upright and in sRGB."""

    text: dict[str, str] = field(default_factory=dict)  # generation parameters are here
    exif: bytes = b""
    xmp: bytes = b""
    dpi: tuple[float, float] | None = None
    aspect: tuple[int, int] | None = None  # pixels to a length, across and down, if they differ
    profile: bytes = b""  # an ICC profile of sRGB
    chunks: list[Chunk] = field(default_factory=list)  # of a PNG, which another takes as they are
    uncopied: list[str] = field(default_factory=list)  # names of what no result keeps

    @classmethod
    def of(cls, image: Image.Image) -> "Metadata":
        found, info, chunks = cls(), image.info, _chunks_of(image)
        found._read_text(image, chunks)
        try:
            found.exif = _upright_exif(image)
        except _DAMAGED:
            found.uncopied.append("damaged EXIF")
        with suppress(*_DAMAGED, ArithmeticError):
            found._read_resolution(image, dict(chunks).get(b"GIF", bytes(13))[12])

        profile, cicp = info.get("icc_profile") or b"", dict(chunks).get(b"cICP", b"")
        found.profile = profile if is_srgb(profile) else b""
        by_tags = (cicp or not profile) and from_tags(image, cicp, "RGB", np.dtype("u1"))
        is_converted = bool(by_tags or profile != found.profile or image.mode in ("CMYK", "LAB"))
        if is_converted:
            found.uncopied.append("colour space (the result is converted to sRGB)")
        if image.format != "GIF":
            private = [one[:2] for one in getattr(image, "private_chunks", ())]
            found._read_chunks(chunks or private or info.get("png_chunks", []), is_converted)
        found.uncopied += _uncopied(image, chunks)
        return found

    @classmethod
    def of_file(cls, path: Path) -> "Metadata":
        """Of a file that `decode_file` reads."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of damaged EXIF, or of many pixels
            with suppress(OSError, SyntaxError), open_image(path) as image:
                found = cls.of(image)
                if image.format not in ("GIF", "PNG", "WEBP") and getattr(image, "n_frames", 1) > 1:
                    found.uncopied.append("further pages or frames")
                return found
            # It is a TIFF whose pixels only tifffile reads. Pillow can still read the tags.
            image, tags = Image.new("L", (1, 1)), Image.Exif()
            with path.open("rb") as file:
                tags.load_from_fp(file)
                image.format, image.getexif = "TIFF", lambda: tags  # type: ignore[method-assign]
                image.info["icc_profile"] = tags.get(Base.InterColorProfile)
                image.info["xmp"] = tags.get(Base.XMLPacket)
                return cls.of(image)

    def _read_text(self, image: Image.Image, chunks: list[Chunk]) -> None:
        info, segments = image.info, getattr(image, "applist", [])  # those of a JPEG
        with suppress(*_DAMAGED):  # a PNG reads on to the text that follows its pixels
            self.text = dict(getattr(image, "text", {}))
        if not image.format:  # a copy has only `info` left
            self.text = {k: v for k, v in info.items() if isinstance(k, str) and isinstance(v, str)}
        comments = [data for name, data in (*segments, *chunks) if name in ("COM", b"\xfe")]
        texts = [_decoded(one) for one in comments or [info.get("comment")] if type(one) is bytes]
        if texts := [text for text in dict.fromkeys(texts) if not _EARLIER_MARK.fullmatch(text)]:
            self.text["comment"] = "\n".join(texts)
        if _EARLIER_MARK.fullmatch(self.text.get("Software", "")):
            del self.text["Software"]
        self.text.pop("Raw profile type exif", None)  # `getexif` reads it

        xmp = self.text.pop(_XMP_KEY, "") or info.get("xmp") or b""
        # Before Pillow 10.4, `info` lacks that of a JPEG or a TIFF.
        packets = (data[len(_JPEG_XMP) :] for _, data in segments if data.startswith(_JPEG_XMP))
        xmp = xmp or next(packets, b"") or getattr(image, "tag_v2", {}).get(Base.XMLPacket, b"")
        xmp = b"".join(xmp) if isinstance(xmp, tuple) else xmp
        self.xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp.encode() if isinstance(xmp, str) else xmp)

    def _read_resolution(self, image: Image.Image, gif_aspect: int) -> None:
        info, tags = image.info, image.getexif()
        order = -1 if tags.get(Base.Orientation) in (5, 6, 7, 8) else 1
        x, y, unit = (float(tags.get(tag, 0)) for tag in _RESOLUTION)
        scale = {2: 1, 3: 2.54}.get(int(unit), 0)
        x, y = map(float, (info.get("dpi") or (scale * x, scale * y))[::order])
        if 1 < x < 65536 and 1 < y < 65536:
            self.dpi = (x, y)
        unitless = info.get("jfif_density") if info.get("jfif_unit") == 0 else None
        in_gif = (64, gif_aspect + 15) if gif_aspect else (1, 1)
        x, y = (info.get("aspect") or info.get("resolution") or unitless or in_gif)[::order]
        if x != y and min(x, y) > 0:
            self.aspect = Fraction(float(x) / float(y)).limit_denominator(65535).as_integer_ratio()

    def _read_chunks(self, chunks: list[Chunk], is_converted: bool) -> None:
        """A name that ends in a small letter says that the chunk holds for other pixels too."""
        last = {data.split(b"\0")[0]: data for name, data in chunks if name in _TEXT_CHUNKS}
        for name, data in chunks:
            if name in _TEXT_CHUNKS:  # of those with one key, `text` has only the last
                if data != last[data.split(b"\0")[0]]:
                    self.chunks.append((name, data))
            elif name in _OWN_CHUNKS or (name in _COLOUR_CHUNKS and is_converted):
                continue
            elif data and (name[3:].islower() or name in _COLOUR_CHUNKS):  # a WebP's are not read
                self.chunks.append((name, data))
            else:
                self.uncopied.append(f"{_decoded(name)} chunk")

    @property
    def details(self) -> Details:
        """See `Media.details`."""
        tags, text = _loaded(self.exif), dict(self.text)
        inner = tags.get_ifd(IFD.Exif)
        found: Details = {(name, None) for name in self.uncopied}
        comment = inner.get(Base.UserComment)
        if isinstance(comment, bytes) and comment.startswith(_UNICODE):
            text.setdefault("parameters", comment[8:].decode("utf-16-be", "replace"))
        found |= {(f'text "{key}"', value) for key, value in text.items()}
        found |= {(f"{name.decode()} chunk", data) for name, data in self.chunks}
        for tag, value in (*tags.items(), *inner.items()):
            if tag in _DESCRIPTIVE or tag > _LAST_LAYOUT_TAG:
                found.add(("EXIF", (tag, value.strip("\0 ") if isinstance(value, str) else None)))
        dpi = self.dpi and tuple(map(round, self.dpi))
        others = {"XMP": bool(self.xmp), "DPI": dpi, "pixel shape": self.aspect}
        found |= {("colour profile", self.profile)} if self.profile else set()
        return found | {(name, value) for name, value in others.items() if value}

    @property
    def info(self) -> dict[str | tuple[int, int], object]:
        """For `Image.info`."""
        pairs = {"exif": self.exif, "xmp": self.xmp, "dpi": self.dpi, "icc_profile": self.profile}
        more = {"aspect": self.aspect, "png_chunks": self.chunks}
        return {key: value for key, value in (self.text | pairs | more).items() if value}

    def for_png(self) -> list[Chunk]:
        """All of it. Pillow makes the usual chunks, for a picture of one pixel."""
        text = PngInfo()
        for key, value in self.text.items():
            text.add_text(key, value)
        if self.xmp:
            text.add_itxt(_XMP_KEY, self.xmp.decode(errors="replace"))
        small, dpi = io.BytesIO(), not self.aspect and self.dpi
        image = Image.new("L", (1, 1))
        image.save(small, "PNG", pnginfo=text, exif=self.exif, icc_profile=self.profile, dpi=dpi)
        _, *made = png_chunks(small, b"IDAT")
        shape = [(b"pHYs", struct.pack(">IIx", *self.aspect))] if self.aspect else []
        return self.chunks + shape + made

    def for_tiff(self) -> Image.Exif:
        """Its tags, without any that describe pixels."""
        tags = _loaded(self.exif_for("TIFF"))
        for tag in set(tags) - {*_DESCRIPTIVE, *_RESOLUTION, IFD.Exif, IFD.GPSInfo}:
            del tags[tag]
        others = {Base.XMLPacket: self.xmp, Base.InterColorProfile: self.profile}
        tags.update({tag: data for tag, data in others.items() if data})
        return _writable(tags)

    def for_pillow(self, image_format: str) -> dict[str, object]:
        """Keywords for `Image.save`. A format passes over those that it cannot store."""
        comment, exif = self.text.get("comment", "").encode(), self.exif_for(image_format)
        options = {"dpi": self.dpi, "icc_profile": self.profile, "exif": exif, "xmp": self.xmp}
        return {key: value for key, value in (options | {"comment": comment}).items() if value}

    def exif_for(self, image_format: str) -> bytes:
        """With what this format has no other place for. The same bytes if that is nothing."""
        tags, inner = _loaded(self.exif), _loaded(self.exif).get_ifd(IFD.Exif)
        more: dict[int, object] = {}
        own = inner.get(Base.UserComment, b"")
        is_free = isinstance(own, bytes) and not own[8:].strip(b"\0 ")  # cameras leave it blank
        if is_free and (parameters := self.text.get("parameters")):
            comment = _UNICODE + parameters.encode("utf-16-be")  # for the Stable Diffusion web UI
            more[IFD.Exif] = {**inner, Base.UserComment: comment}
        if self.dpi and image_format != "JPEG":
            more.update(zip(_RESOLUTION, (*self.dpi, 2), strict=True))
        if all(tags.get(tag) == value for tag, value in more.items()):
            return self.exif
        tags.update(more)
        return _writable(tags).tobytes()


def _chunks_of(image: Image.Image) -> list[Chunk]:
    """The parts of the PNG, GIF or WebP file that `image` is from, without the pixels."""
    read = {"PNG": png_chunks, "GIF": _gif_chunks, "WEBP": _webp_chunks}.get(image.format or "")
    if read is None or not (path := file_of(image)):
        return []
    with path.open("rb") as file:
        return [(name, data) for name, data in read(file) if name not in (b"IDAT", b"fdAT")]


def _gif_chunks(file: BinaryIO) -> Iterator[Chunk]:
    """The header as b"GIF", and each extension under its label. Frames are passed over."""

    def skip_palette(flags: int) -> None:
        file.seek(6 << (flags & 7) if flags & 128 else 0, 1)

    def read_blocks() -> bytes:
        """Each starts with its length, and an empty one ends them."""
        return b"".join(iter(lambda: file.read(int.from_bytes(file.read(1), "big")), b""))

    header = file.read(13)
    yield b"GIF", header
    skip_palette(header[10])
    while (mark := file.read(1)) in (b"!", b","):
        if mark == b"!":
            yield file.read(1), read_blocks()
        else:
            skip_palette(int.from_bytes(file.read(9)[8:], "big"))
            file.seek(1, 1)  # the size of the frame's codes
            read_blocks()


def _webp_chunks(file: BinaryIO) -> Iterator[Chunk]:
    """Only their names."""
    end = 8 + int.from_bytes(file.read(12)[4:8], "little")
    while file.tell() < end and len(head := file.read(8)) == 8:
        yield head[:4], b""
        file.seek(int.from_bytes(head[4:], "little") + head[4] % 2, 1)


def _decoded(text: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return text.decode()
    return text.decode("latin-1")


def _loaded(exif: bytes) -> Image.Exif:
    tags = Image.Exif()
    tags.load(exif)
    return tags


def _writable(tags: Image.Exif) -> Image.Exif:
    """Pillow reads text as Latin-1, and would write "?" for all that is not ASCII."""
    texts = {tag: text for tag in _DESCRIPTIVE if isinstance(text := tags.get(tag), str)}
    tags.update({tag: text.encode("latin-1", "replace") for tag, text in texts.items()})
    return tags


def _unturned(exif: bytes) -> bytes:
    """Without the orientation and the thumbnail that needs it. No other value is moved."""
    order, number = ("<", b"\x12\1") if exif.startswith(b"II") else (">", b"\1\x12")
    (start,) = struct.unpack_from(f"{order}I", exif, 4)
    end = start + 6 + 12 * struct.unpack_from(f"{order}H", exif, start)[0]
    entries = (exif[at : at + 12] for at in range(start + 2, end - 4, 12))
    kept = [entry for entry in entries if not entry.startswith(number)]
    table = struct.pack(f"{order}H", len(kept)) + b"".join(kept)
    return exif[:start] + table.ljust(end - start, b"\0") + exif[end:]


def _upright_exif(image: Image.Image) -> bytes:
    """The same bytes if there are any, since a camera's own notes break when they are moved."""
    tags, raw = image.getexif(), image.info.get("exif")
    if isinstance(raw, bytes) and (raw := raw.removeprefix(b"Exif\0\0")):
        tags.get_ifd(IFD.Exif)
        return b"Exif\0\0" + (raw if tags.get(Base.Orientation, 1) == 1 else _unturned(raw))
    kept = Image.Exif()
    for tag, value in tags.items():
        if tag in (IFD.Exif, IFD.GPSInfo):
            kept[tag] = {k: v for k, v in tags.get_ifd(tag).items() if k != IFD.Interop}
        elif tag in _DESCRIPTIVE or (image.format != "TIFF" and tag != Base.Orientation):
            kept[tag] = value
    if str(kept.get(Base.ImageDescription)).startswith('{"shape":'):  # tifffile's, of the array
        del kept[Base.ImageDescription]
    return _writable(kept).tobytes() if kept else b""


def _uncopied(image: Image.Image, chunks: list[Chunk]) -> list[str]:
    """The names of what else the file holds, that no result keeps."""
    info, tags = image.info, getattr(image, "tag_v2", ())
    names = [
        f"{name} segment"
        for name, data in getattr(image, "applist", ())
        if name != "COM" and not _OWN_SEGMENTS.match(data)
    ]
    extensions = (data[:11] for name, data in chunks if name == b"\xff")
    names += [f"{_decoded(name)} block" for name in extensions if name not in _OWN_BLOCKS]
    known = (*_DESCRIPTIVE, IFD.Exif, IFD.GPSInfo, Base.InterColorProfile, Base.IPTCNAA)
    names += [f"TIFF tag {tag}" for tag in tags if tag > _LAST_LAYOUT_TAG and tag not in known]
    bits = chunks[0][1][8] if b"acTL" in dict(chunks) else info.get("bit_depth", 8)
    if bits > 8:  # of an animated PNG or a HEIC file, 8 are read
        names.append(f"{bits} bits")
    if info.get("photoshop", {}).get(0x0404) or Base.IPTCNAA in tags:
        names.append("IPTC fields")
    if info.get("default_image"):
        names.append("picture for viewers without animation")
    return names
