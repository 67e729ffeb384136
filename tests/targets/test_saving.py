"""`enforce(..., out=)`: the file that is written is in the band, and is still the user's."""

from contextlib import closing

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    HistogramTarget,
    Target,
    VDeltaWarning,
    enforce,
    measure,
)
from diffusers_vdelta._files import pictures as stills
from diffusers_vdelta._files.formats import open_media
from diffusers_vdelta._files.image_files import decode_file
from diffusers_vdelta._files.video import writer
from diffusers_vdelta._targets.clip import correction, sample
from tests.files.clips import decode, drifting, scene, shown, to_bytes, write_video
from tests.files.test_images import linear_light_profile

FIRST, DRIFTED = to_bytes(scene()), drifting(5)[-1]
HISTOGRAM, BLOCKS = (
    HistogramTarget.from_image(FIRST, 8),
    BlockTarget.from_image(FIRST, (2, 2), "5%", "each"),
)
ALPHA = np.tri(48, 64, 50, np.uint8) * np.uint8(200)
PARAMETERS = "un café, Steps: 20, Seed: 1"


class Redness(Target):
    """A kind from outside the package."""

    def statistics(self, x):
        means = x.mean((2, 3))
        return means / means.sum(1, keepdim=True)

    def correct(self, x, mask=None):
        return x * (self.w_ref.to(x) / self.statistics(x)).view(-1, 3, 1, 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sample, "SAMPLE_PIXELS", 1000)


def save_with_metadata(path, pixels=DRIFTED, **options):
    text, exif = PngInfo(), Image.Exif()
    text.add_text("parameters", PARAMETERS)
    exif.update({33432: "(c) me", 274: 6, 0x8769: {36867: "2024:01:02 03:04:05"}})
    Image.fromarray(np.rot90(pixels)).save(path, pnginfo=text, exif=exif, dpi=(300, 300), **options)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_a_picture_keeps_its_metadata(suffix):
    save_with_metadata("in.png")
    out = enforce("in.png", HISTOGRAM, out=f"out{suffix}")
    assert measure(out, HISTOGRAM).in_band.all()
    with Image.open(out) as image:
        exif, inner = image.getexif(), image.getexif().get_ifd(0x8769)
        assert (image.size, exif[33432], exif.get(274, 1)) == ((64, 48), "(c) me", 1)
        assert inner[36867] == "2024:01:02 03:04:05"
        assert (image.info.get("parameters") or inner[37510][8:].decode("utf-16-be")) == PARAMETERS
        assert round(image.info.get("dpi", [exif.get(282)])[0]) == 300


def test_a_pil_image_keeps_its_info_and_alpha():
    save_with_metadata("in.png", np.dstack([DRIFTED, ALPHA]))
    for source in ("in.png", Image.open("in.png")):
        result = enforce(source, HISTOGRAM)
        assert np.array_equal(result.getchannel("A"), ALPHA)
        assert (result.info["parameters"], round(result.info["dpi"][0])) == (PARAMETERS, 300)
        assert (result.getexif()[33432], result.getexif().get(274)) == ("(c) me", None)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_sixteen_bits_and_alpha_are_kept(suffix):
    deep = np.dstack([scene() * [270, 257, 240], ALPHA * 257.0 + 3]).astype(np.uint16)
    tifffile.imwrite("in.tif", deep, extrasamples=[2], resolution=(240, 240))
    saved = decode_file(enforce("in.tif", HISTOGRAM, out=f"out{suffix}"))
    assert np.array_equal(saved[..., 3], deep[..., 3])
    assert len(np.unique(saved[..., 0])) > 2000
    assert measure(saved, HISTOGRAM).in_band.all()
    assert round(Image.open(f"out{suffix}").info["dpi"][0]) == 240


@pytest.mark.parametrize(
    ("pixels", "options", "out", "lost"),
    [
        (DRIFTED, {}, "out.bmp", "DPI|EXIF"),
        (np.dstack([DRIFTED, 255 - ALPHA // 50]), {}, "out.jpg", "transparency"),
        (
            to_bytes(255 * (DRIFTED / 255) ** 2.2),
            {"icc_profile": linear_light_profile()},
            "o.png",
            "colour space",
        ),
    ],
)
def test_what_is_lost_is_named(pixels, options, out, lost):
    save_with_metadata("in.png", pixels, **options)
    with pytest.warns(VDeltaWarning, match=f"{out} does not keep the source's .*({lost})"):
        enforce("in.png", BLOCKS, out=out)


def test_a_profile_of_srgb_is_kept():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    save_with_metadata("in.jpg", icc_profile=profile)
    assert Image.open(enforce("in.jpg", BLOCKS, out="out.jpg")).info["icc_profile"] == profile


RED = np.random.default_rng(0).integers(0, 2, (96, 96, 1), np.uint8) * np.uint8([255, 0, 0])
DIMMER = BlockTarget.from_image(to_bytes(0.9 * RED))


@pytest.mark.parametrize("name", ["out.png", "out.jpg", "out.webp"])
def test_a_saved_picture_has_the_targets_exposure(name):
    saved = np.array(Image.open(enforce(RED, DIMMER, out=name)))
    assert saved.mean() == pytest.approx(0.9 * RED.mean(), abs=1)


def test_a_saved_video_has_the_targets_exposure_in_each_frame_and_channel():
    shade = np.linspace(0.8, 1.1, 64)[:, None]
    source = write_video("in.mp4", [to_bytes(frame * shade) for frame in drifting(6)])
    out = enforce(source, BLOCKS, out="out.mp4")
    with closing(open_media(out)) as video:  # decoders differ by most of a level themselves
        means = np.stack([255 * video.frame(index).mean((1, 2)) for index in range(6)])
    assert np.abs(means - FIRST.mean((0, 1))).max() <= 1


def test_an_attempt_in_the_band_is_not_lost_in_the_search_for_the_exposure(monkeypatch):
    save = stills.StillWriter._save

    def worse(self, path, samples, metadata, quality):
        save(self, path, samples[::-1, ::-1] if quality else samples // 2, metadata, quality)

    monkeypatch.setattr(stills.StillWriter, "_save", worse)
    with pytest.warns(VDeltaWarning, match="brightness is up to"):
        assert measure(enforce(FIRST, BLOCKS, out="out.jpg"), BLOCKS).in_band.all()


@pytest.mark.parametrize(("count", "name"), [(1, "out.png"), (2, "out.mp4")])
def test_an_exposure_that_cannot_be_had_is_named_and_costs_a_video_no_players(count, name):
    dark, light = (BlockTarget.from_masses([[1, 1]], 0.1, brightness=b) for b in (0.4, 0.5))
    with pytest.warns(VDeltaWarning, match="in the band, but its brightness is up to 2") as caught:
        out = enforce([FIRST] * count, dark & light, out=name)
    assert len(caught) == 1  # and none of full-size chroma
    assert measure(out, dark & light).in_band.all()


@pytest.mark.parametrize(("count", "named"), [(1, "image 0"), (3, "images 0, 1, 2")])
def test_a_reference_of_other_proportions_names_only_the_frames_that_there_are(count, named):
    tall = BlockTarget.from_image(FIRST.repeat(3, 0))
    with pytest.warns(VDeltaWarning, match=rf"stretched.* in {named}\."):
        enforce([DRIFTED] * count, tall, out="out.mp4")


def test_a_forced_picture_warns():
    with pytest.warns(VDeltaWarning, match="mostly forced"):
        enforce(FIRST // 3, BLOCKS, out="out.png")


@pytest.mark.parametrize(
    "target",
    [
        HISTOGRAM,
        BLOCKS,
        ClipTarget(HISTOGRAM & BlockTarget.from_image(FIRST, exposure="free"), 3),
        ClipTarget({0: BLOCKS, -1: BlockTarget.from_image(DRIFTED, (2, 2), "5%", "each")}, 3),
        ClipTarget(Redness([1 / 3] * 3, 0.004), 3),
    ],
    ids=["histogram", "blocks", "joint", "keyframes", "custom"],
)
def test_every_kind_corrects_a_video(target):
    shade = np.linspace(0.8, 1.1, 64)[:, None]
    source = write_video("in.mp4", [to_bytes(frame * shade) for frame in drifting(6)])
    assert not measure(source, target).in_band.all()
    out = enforce(source, target, out="out.mp4", exact=True)  # no map of colours undoes a shade
    assert measure(out, target).in_band.tolist() == [True] * 6


def test_a_long_video_is_fitted_in_segments_that_do_not_show(monkeypatch):
    monkeypatch.setattr(sample, "_SEGMENT", 8)
    monkeypatch.setattr(sample, "_FEW_PIXELS", 0)
    video = [to_bytes(scene() * [1.1 + 0.003 * k, 1, 0.9]) for k in range(40)]
    out = enforce(write_video("in.mp4", video), ClipTarget(HISTOGRAM, 3), out="out.mp4")
    cast = shown(out).mean((1, 2)) - scene().mean((0, 1))
    assert np.abs(cast).max() < 2.5
    assert np.abs(np.diff(cast, axis=0)).max() < 1


def test_what_an_encoder_changes_is_made_up_for(monkeypatch):
    write = writer.PixelFormat.write
    monkeypatch.setattr(writer.PixelFormat, "write", lambda self, x: write(self, x * 0.96))
    monkeypatch.setattr(correction, "_EVERY_PIXEL", [])
    out = enforce(write_video("in.mp4", drifting(4)), ClipTarget(HISTOGRAM, 3), out="out.mp4")
    assert measure(shown(out), ClipTarget(HISTOGRAM, 3)).in_band.all()


def test_a_band_too_narrow_for_lossy_encoding(tmp_path, monkeypatch):
    target = BlockTarget.from_image(FIRST, delta=1e-5)
    monkeypatch.setattr(writer, "_CRF", (30, 30, 30))
    source = write_video("in.mp4", drifting(2))
    with pytest.raises(ValueError, match=r"in\.mp4 could not be brought.*lossless=True"):
        enforce(source, target, out="out.mp4")
    assert [path.name for path in tmp_path.iterdir()] == ["in.mp4"]
    assert measure(
        shown(enforce(source, target, out="out.mp4", lossless=True)), target
    ).in_band.all()


def test_the_best_attempt_at_a_long_clip_is_kept_beside_the_users_files(tmp_path, monkeypatch):
    target = BlockTarget.from_image(FIRST, delta=1e-5, channels="each")
    monkeypatch.setattr(writer, "_CRF", (30, 30, 30))
    (tmp_path / "out.outside-band.mp4").write_text("mine")
    with pytest.raises(ValueError, match=r"best attempt is out\.outside-band-2\.mp4"):
        enforce(write_video("in.mp4", drifting(8)), target, out="out.mp4")
    assert (tmp_path / "out.outside-band.mp4").read_text() == "mine"
    assert not (tmp_path / "out.mp4").exists()
    casts = shown(tmp_path / "out.outside-band-2.mp4").mean((1, 2)) - FIRST.mean((0, 1))
    assert np.abs(casts).max() < 3


def test_a_video_leaves_the_number_of_threads_as_it_was():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        enforce(write_video("in.mp4", drifting(2)), BLOCKS, out="out.mp4")
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)


def test_ten_bits_are_kept_or_named():
    source = write_video("in.mp4", drifting(3), pix_fmt="yuv420p10le")
    assert decode(enforce(source, BLOCKS, out="out.mkv"))[0].format.name == "yuv420p10le"
    with pytest.warns(VDeltaWarning, match=r"10 bits \(the result has 8\)"):
        enforce(source, BLOCKS, out="out.webp")
    with pytest.warns(VDeltaWarning, match="10 bits"):
        assert [frame.size for frame in enforce(source, BLOCKS)] == [(64, 48)] * 3


def test_frames_in_memory_become_a_video():
    out = enforce(
        torch.tensor(np.stack(drifting(3))).permute(0, 3, 1, 2), BLOCKS, out="o.mp4", fps=8
    )
    assert [frame.time for frame in decode(out)] == [0, 0.125, 0.25]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"out": "in.mp4"}, "one of the inputs"),
        ({"out": "out.jpg"}, "cannot hold several frames"),
        ({"out": ["a.mp4", "b.mp4"]}, "2 file"),
        ({"out": "out.mp4", "fps": 24}, "its own timestamps"),
        ({"lossless": True}, "out="),
    ],
)
def test_mistakes(options, cause):
    with pytest.raises(ValueError, match=cause):
        enforce(write_video("in.mp4", drifting(2)), BLOCKS, **options)
