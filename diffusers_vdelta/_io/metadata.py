"""The text, EXIF, XMP, DPI and colour profile of a picture, and the options that save them."""

import re
import struct
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.PngImagePlugin import PngInfo

from .colour import from_gamma, is_srgb

_XMP_KEY = "XML:com.adobe.xmp"
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:=["\']|>))\d')
_UNICODE = b"UNICODE\0"  # starts a UserComment in UTF-16
_RESOLUTION = (Base.XResolution, Base.YResolution, Base.ResolutionUnit)
# A TIFF keeps these among the tags that describe its pixels, which must not be copied.
_DESCRIPTIVE = (
    *(Base.DocumentName, Base.ImageDescription, Base.Make, Base.Model, Base.Software),
    *(Base.DateTime, Base.Artist, Base.HostComputer, Base.Copyright, Base.Rating),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject),
)
_DAMAGED = (OSError, ValueError, TypeError, LookupError, SyntaxError, struct.error)


@dataclass
class Metadata:
    """As it applies to the picture once that is upright and in sRGB."""

    text: dict[str, str] = field(default_factory=dict)  # generation parameters are here
    exif: bytes = b""
    xmp: bytes = b""
    dpi: tuple[float, float] | None = None
    profile: bytes = b""  # an ICC profile of sRGB
    uncopied: list[str] = field(default_factory=list)  # names of what no result keeps

    @classmethod
    def of(cls, image: Image.Image) -> "Metadata":
        found, info = cls(), image.info
        with suppress(*_DAMAGED):  # a PNG reads on to the text that follows its pixels
            found.text = dict(getattr(image, "text", {}))
        if not image.format:  # a copy has only `info` left
            found.text = {
                k: v for k, v in info.items() if isinstance(k, str) and isinstance(v, str)
            }
        if isinstance(comment := info.get("comment"), bytes):
            found.text["comment"] = comment.decode(errors="replace")
        xmp = found.text.pop(_XMP_KEY, "").encode() or info.get("xmp") or b""
        found.xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp.encode() if isinstance(xmp, str) else xmp)
        found.text.pop("Raw profile type exif", None)  # `getexif` reads it
        found.text = {k: v for k, v in found.text.items() if not v.startswith("vdelta ")}
        try:
            found.exif = _upright_exif(image)
        except _DAMAGED:
            found.uncopied.append("damaged EXIF")
        found.dpi = _dpi(image)

        profile = info.get("icc_profile") or b""
        found.profile = profile if is_srgb(profile) else b""
        has_gamma = "srgb" not in info and from_gamma(info.get("gamma"), info.get("chromaticity"))
        if image.mode in ("CMYK", "LAB") or (not found.profile if profile else has_gamma):
            found.uncopied.append("colour space (the result is converted to sRGB)")
        if info.get("bit_depth", 8) > 8:  # pillow-heif reads 8 of them
            found.uncopied.append(f"{info['bit_depth']} bits")
        if info.get("photoshop", {}).get(0x0404) or 33723 in getattr(image, "tag_v2", ()):
            found.uncopied.append("IPTC fields")
        return found

    def _tags(self) -> Image.Exif:
        exif = Image.Exif()
        exif.load(self.exif)
        return exif

    @property
    def details(self) -> set[tuple[str, Hashable]]:
        """See `Media.details`."""
        tags, text = self._tags(), dict(self.text)
        inner = tags.get_ifd(IFD.Exif)
        found: set[tuple[str, Hashable]] = {(name, None) for name in self.uncopied}
        comment = inner.get(Base.UserComment)
        if isinstance(comment, bytes) and comment.startswith(_UNICODE):
            text.setdefault("parameters", comment[8:].decode("utf-16-be", "replace"))
        found |= {(f'text "{key}"', value) for key, value in text.items()}
        found |= {("EXIF", tag) for tag in (*tags, *inner) if tag in _DESCRIPTIVE or tag > 33000}
        found |= {("XMP", None)} if self.xmp else set()
        return found | ({("DPI", tuple(map(round, self.dpi)))} if self.dpi else set())

    @property
    def info(self) -> dict[str | tuple[int, int], object]:
        """For `Image.info`."""
        pairs = {"exif": self.exif, "xmp": self.xmp, "dpi": self.dpi, "icc_profile": self.profile}
        return {key: value for key, value in (self.text | pairs).items() if value}

    def save_options(self, image_format: str, signature: str = "") -> dict[str, object]:
        """Keywords for `Image.save`. A format passes over those that it cannot store."""
        options: dict[str, object] = {"dpi": self.dpi, "icc_profile": self.profile}
        if image_format == "PNG":
            text = PngInfo()
            if signature:  # in a private chunk, which an editor must drop if it changes the picture
                text.add(b"vdLT", signature.encode())
            for key, value in self.text.items():
                text.add_text(key, value)
            if self.xmp:
                text.add_itxt(_XMP_KEY, self.xmp.decode(errors="replace"))
            options |= {"pnginfo": text, "exif": self.exif}
        else:
            comment = self.text.get("comment", "").encode()
            options |= {"exif": self._exif_for(image_format), "xmp": self.xmp, "comment": comment}
        return {key: value for key, value in options.items() if value}

    def _exif_for(self, image_format: str) -> bytes:
        """With what this format has no other place for."""
        tags, is_changed = self._tags(), False
        if parameters := self.text.get("parameters"):  # where the Stable Diffusion web UI looks
            comment = _UNICODE + parameters.encode("utf-16-be")
            tags[IFD.Exif] = {**tags.get_ifd(IFD.Exif), Base.UserComment: comment}
            is_changed = True
        if self.dpi and image_format not in ("JPEG", "TIFF"):
            tags.update(zip(_RESOLUTION, (*self.dpi, 2), strict=True))
            is_changed = True
        if image_format == "TIFF":
            for tag in [tag for tag in tags if tag not in (*_DESCRIPTIVE, IFD.Exif, IFD.GPSInfo)]:
                del tags[tag]
            tags.update({Base.XMLPacket: self.xmp} if self.xmp else {})
            is_changed = True
        return tags.tobytes() if is_changed else self.exif


def _upright_exif(image: Image.Image) -> bytes:
    """The same bytes if they can stay, since a camera's own notes break when they are moved."""
    tags, raw = image.getexif(), image.info.get("exif")
    if isinstance(raw, bytes) and raw and tags.get(Base.Orientation, 1) == 1:
        tags.get_ifd(IFD.Exif)
        return raw if raw.startswith(b"Exif\0\0") else b"Exif\0\0" + raw
    kept = Image.Exif()
    for tag, value in tags.items():
        if tag in (IFD.Exif, IFD.GPSInfo):
            kept[tag] = {k: v for k, v in tags.get_ifd(tag).items() if k != IFD.Interop}
        elif tag in _DESCRIPTIVE or (image.format != "TIFF" and tag != Base.Orientation):
            kept[tag] = value
    if str(kept.get(Base.ImageDescription)).startswith('{"shape":'):  # tifffile's, of the array
        del kept[Base.ImageDescription]
    return kept.tobytes() if kept else b""


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    with suppress(*_DAMAGED, ArithmeticError):
        tags = image.getexif()
        x, y, unit = (tags.get(tag, 0) for tag in _RESOLUTION)
        x, y = map(float, image.info.get("dpi") or ((x, y) if unit == 2 else (0, 0)))
        if 1 < x < 65536 and 1 < y < 65536:
            return (y, x) if tags.get(Base.Orientation) in (5, 6, 7, 8) else (x, y)
    return None
