import shutil

import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, constrain
from diffusers_vdelta._cli import generate
from tests import tiny
from tests.cli.shell import GENERATE, images_in, table, vdelta
from tests.support import FIXTURES, may_be_forced, to_tensor, worst_block


def test_generate_makes_only_what_is_missing(folder, no_plot):
    assert vdelta(f"{GENERATE} --count 3 --out out --tracker tensorboard") == 0
    first = to_tensor(images_in(folder / "out"))
    assert worst_block(first, BlockTarget.from_image("ref.png", delta=0.002)) <= 1
    assert list(folder.glob("out/vdelta/events.*"))
    kept = (folder / "out/00000.png").stat().st_mtime_ns
    (folder / "out/00001.png").rename(folder / "out/.partial-1-00001.png")  # as a kill leaves it

    assert vdelta(f"{GENERATE} --count 4 --out out") == 0
    assert (folder / "out/00000.png").stat().st_mtime_ns == kept
    assert (to_tensor(images_in(folder / "out"))[:3] - first).abs().max() < 1.5 / 255
    assert [row["image"] for row in table(folder / "out/metrics.csv")] == list("000111222333")
    assert not list(folder.glob("out/.*"))

    assert vdelta(f"{GENERATE} --seed 1 --count 1 --out out") == 2
    assert len(images_in(folder / "out")) == 4
    assert vdelta(f"{GENERATE} --seed 1 --count 1 --out out --overwrite") == 0
    assert len(images_in(folder / "out")) == 1


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (1, "--target target_v1.json"),
        (2, "--reference ramp.png --blocks 3x3 --renoise 2"),
        (3, "--target target_v1.json --scheduler DDIM"),
    ],
)
@may_be_forced
def test_generate_completes_a_folder_of_each_version(number, flags, folder, capsys, no_plot):
    shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
    out = folder / f"generate_v{number}"
    Image.linear_gradient("L").resize((50, 50)).point(lambda v: v // 2).save("ramp.png")
    line = f"generate {flags} --steps 3 --out {out.name}"
    assert vdelta(f"{line} --count 2 --renoise 1") == 2
    assert "another renoise" in capsys.readouterr().err
    assert vdelta(f"{line} --count 2") == vdelta(f"{line} --count 3") == 0
    assert (out / "00000.png").read_bytes() == (FIXTURES / out.name / "00000.png").read_bytes()
    assert [row["image"] for row in table(out / "metrics.csv")] == list("000111222")
    assert vdelta(f"{line} --count 1 --seed 1 --overwrite") == 0
    assert len(images_in(out)) == 1


@may_be_forced
def test_renoise_is_passed_only_if_given_or_stored(folder, monkeypatch, no_plot):
    seen = []
    monkeypatch.setattr(
        generate, "constrain", lambda *args, **more: seen.append(more) or constrain(*args, **more)
    )
    shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
    for flags in ("--out new", "--out generate_v1", "--out guided --guide --renoise 1"):
        assert vdelta(f"generate --target target_v1.json --steps 3 --count 2 {flags}") == 0
    assert seen == [{}, {"renoise": 0}, {"renoise": 1, "guide": True}]


def test_generate_with_fresh_noise(folder, capsys, no_plot):
    for out, flags in [
        ("plain", "--renoise 0"),
        ("a", "--renoise 2"),
        ("b", "--renoise 2 --batch-size 1"),
    ]:
        assert vdelta(f"{GENERATE} --count 2 --out {out} {flags}") == 0
    plain, a, b = (to_tensor(images_in(folder / out)) for out in ("plain", "a", "b"))
    assert (a - b).abs().max() < 1.5 / 255 < (a - plain).abs().mean()
    assert vdelta(f"{GENERATE} --out a --overwrite --renoise -1") == 2
    assert "renoise must be" in capsys.readouterr().err
    assert len(images_in(folder / "a")) == 2


@may_be_forced
def test_generate_with_a_class_label_and_a_saved_target(folder, no_plot):
    tiny.build("dit")[0].save_pretrained("dit")
    target = BlockTarget.from_masses([[1, 2], [3, 4]])
    target.save("t.json")
    line = "generate --model dit --class-label 3 --target t.json --steps 3 --out out"
    assert vdelta(f"{line} --count 3 --batch-size 2") == 0
    assert len(images_in(folder / "out")) == 3
    assert worst_block(images_in(folder / "out"), target) <= 1


@pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning")
def test_generate_saves_no_image_outside_the_band(folder, capsys):
    assert vdelta(f"{GENERATE} --delta 0 --count 1 --out out") == 1
    assert "8 bits cannot express" in capsys.readouterr().err
    assert not images_in(folder / "out")


def test_ctrl_c_leaves_no_half_written_file(folder, monkeypatch):
    def interrupted(image, path, *args, **kwargs):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Image.Image, "save", interrupted)
    assert vdelta(f"{GENERATE} --out out") == 130
    assert not list(folder.glob("out/*.png"))
