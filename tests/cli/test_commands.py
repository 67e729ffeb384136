import json
import shutil
from importlib.metadata import version

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, constrain, measure
from diffusers_vdelta._cli import demos, generate
from diffusers_vdelta._cli.main import build_parser
from tests import tiny
from tests.cli.shell import GENERATE, images_in, save_picture, table, vdelta
from tests.support import FIXTURES, may_be_forced, to_tensor, worst_block


def test_demo(folder, capsys, monkeypatch):
    monkeypatch.setattr("diffusers_vdelta._cli.demos._STEPS", 3)
    (folder / "vdelta-demo").mkdir()  # an earlier run's
    assert vdelta("demo") == 0
    assert capsys.readouterr().out.count("in the band") == 10
    assert {path.name for path in folder.glob("vdelta-demo-2/*")} == {
        "sheet.png",
        "metrics.png",
        "metrics.csv",
    }
    assert (
        max(
            float(row["max_deviation_after"])
            for row in table(folder / "vdelta-demo-2/metrics.csv")[-10:]
        )
        <= 0.002
    )


def test_toy(folder):
    assert vdelta("toy --out toy") == 0
    last = table(folder / "toy/metrics.csv")[-1]
    assert list(last) == ["run", "step", "V", "V_delta", "E_block", "E_pix"]
    assert float(last["E_block"]) == pytest.approx(0.0913973627, abs=1e-9)
    assert (folder / "toy/figure1.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(folder.glob("toy/figure[12].p??"))) == 4
    assert vdelta("toy --out toy") == 2
    assert (
        vdelta("toy --out toy --overwrite --size 30 --blocks 2x7 --steps 1 --kernel unsharp") == 0
    )


def test_the_toy_on_a_picture_that_the_blocks_do_not_divide(folder):
    Image.open("ref.png").resize((30, 21)).save("own.png")
    assert vdelta("toy --reference own.png --delta 10% --steps 2 --beta 1 --sigma 0 --out a") == 0
    first, _, last = table(folder / "a/metrics.csv")[:3]
    target = BlockTarget.from_image("own.png", delta="10%")
    start = measure(np.random.default_rng(0).random((21, 30)), target)
    assert float(first["E_block"]) == pytest.approx(start.E_block.item(), abs=1e-6)
    assert float(first["V_delta"]) == pytest.approx(start.V_delta.item(), rel=0.3)
    # With no blur, a full pull gives the picture itself.
    assert float(last["V"]) == pytest.approx(measure("own.png", target).V.item(), abs=1e-6)
    assert float(last["E_pix"]) < 1e-20


@pytest.mark.parametrize(("side", "size", "shape"), [(512, None, (64, 128)), (32, 48, (24, 48))])
def test_the_toy_scales_a_picture(side, size, shape, folder):
    Image.new("RGBA", (side, side // 2), (255, 0, 0, 255)).save("own.png")
    data = demos._picture(folder / "own.png", size)
    assert (data.shape, data.mean().item()) == (shape, pytest.approx(1 / 3))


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


RELEASED = {
    "generate --out o": "reference=a target=a blocks=2x2 delta=1 channels=each exposure=free out=b "
    "model=m prompt=p class-label=1 height=1 width=1 count=1 steps=1 renoise=1 seed=1 "
    "batch-size=1 device=d dtype=float16 tracker=wandb overwrite",
    "score a.png": "reference=a target=a blocks=2x2 delta=1 channels=each json csv=c heatmap=h "
    "check overwrite",
}


@pytest.mark.parametrize("command", RELEASED)
def test_released_abbreviations_keep_their_meaning(command):
    parse, flags = build_parser().parse_args, [f.partition("=") for f in RELEASED[command].split()]
    names = ["help", *(name for name, _, _ in flags)]
    for name, equals, value in flags:
        line = [*command.split(), *([] if name in ("reference", "target") else ["--target=t"])]
        for start in (name[:n] for n in range(1, len(name))):
            if sum(other.startswith(start) for other in names) == 1 or name == "reference":
                expected = parse([*line, f"--{name}{equals}{value}"])
                assert parse([*line, f"--{start}{equals}{value}"]) == expected
                assert parse([*line, f"--{start}", *value.split()]) == expected


def test_version(capsys):
    assert vdelta("--version") == 0
    assert capsys.readouterr().out == f"vdelta {version('diffusers-vdelta')}\n"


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


def test_score(folder, capsys):
    save_picture("=1+1.png", seed=1)
    line = "score ref.png =1+1.png --reference ref.png"
    assert vdelta(f"{line} --json --csv rows.csv --heatmap map.png") == 0
    result = json.loads(capsys.readouterr().out)
    expected = measure(["ref.png", "=1+1.png"], BlockTarget.from_image("ref.png"))
    for name in ("V", "V_delta", "E_block"):
        values = getattr(expected, name)
        assert [row[name] for row in result["images"]] == pytest.approx(values.tolist(), abs=1e-6)
        assert result["set"][name] == pytest.approx(values.mean().item(), abs=1e-6)
    assert (result["set"]["count"], result["set"]["in_band"]) == (2, 1)
    assert result["set"]["pooled"]["E_block"] == pytest.approx(result["set"]["E_block"])
    assert [row["file"] for row in table(folder / "rows.csv")] == ["./ref.png", "./=1+1.png"]
    assert Image.open("map.png").format == "PNG"

    assert vdelta(f"{line} --check") == 1
    assert "1/2" in capsys.readouterr().out
    assert vdelta("score ref.png --reference ref.png --check") == 0
    assert vdelta(f"{line} --csv rows.csv") == 2


def test_score_quotes_a_name_that_a_semicolon_would_split(folder):
    save_picture("b;=2*3.png")
    assert vdelta("score b;=2*3.png --reference ref.png --csv rows.csv") == 0
    assert (folder / "rows.csv").read_text("utf-8").splitlines()[1].startswith('"./b;=2*3.png",0')


def test_score_a_folder_by_regions_goes_on_past_a_broken_file(folder, capsys):
    Image.fromarray(np.tri(32, dtype=bool)).save("mask.png")
    (folder / "set").mkdir()
    save_picture("set/b.png")
    (folder / "set/a.png").write_text("no image")
    assert vdelta("score set --reference ref.png --blocks mask.png --json --heatmap map.png") == 2
    printed = capsys.readouterr()
    assert "a.png cannot be read" in printed.err
    assert json.loads(printed.out)["set"]["in_band"] == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("toy --out o --blocks 4", "ROWSxCOLUMNS"),
        ("toy --out o --size 2", "more blocks than pixels"),
        ("toy --out o --size 100000", "limit"),
        ("toy --out o --steps 0", "whole number"),
        ("toy --out o --delta nan", "NaN"),
        ("toy --out o --delta 10%%", "such as 0.005, or 10%"),
        ("toy --out o --reference lost.png", "lost.png does not exist"),
        ("toy --out o --reference .", "one picture"),
        ("toy --out o --reference ref.png --pattern random", "not allowed with"),
        ("toy --out o --reference ref.png --blocks 40x1", "more blocks than pixels"),
        ("toy --out o --beta 2", "beta"),
        ("toy --out o --sigma -1", "sigma"),
        ("toy --out ref.png/o --size 8 --steps 1", "ref.png"),
        ("generate --reference lost.png --out o", "lost.png does not exist"),
        (f"{GENERATE} --out o --model ./lost", "does not exist"),
        (f"{GENERATE} --out o --model someone/offline", "network"),
        (f"{GENERATE} --out o --prompt cat", "takes no --prompt"),
        (f"{GENERATE} --out o --dtype bfloat16", "--dtype float16"),
        (f"{GENERATE} --out o --device abacus", "--device cpu"),
        (f"{GENERATE} --out o --blocks 30x1", "more blocks than pixels"),
        (f"{GENERATE} --out o --variant fp16", "no --variant"),
        (f"{GENERATE} --out o --scheduler Eule", "none of those"),
        (f"{GENERATE} --out o --scheduler euler", "does not scale"),
        (f"{GENERATE} --out o --set eta", "NAME=VALUE"),
        (f"{GENERATE} --out o --set eta=1", "no argument eta"),
        (f"{GENERATE} --out o --set height=8", "Use --height"),
        (f"{GENERATE} --out o --set output_type=np", "cannot give output_type"),
        (f"{GENERATE} --out o --set scheduler.shift=3", "no setting shift"),
        (f"{GENERATE} --out o --mask ref.png", "Pass --image"),
        (f"{GENERATE} --out o --bins 8", "--bins does not apply"),
        (f"{GENERATE} --out o --kind histogram --blocks 2x2", "--blocks does not apply"),
        ("target --reference ref.png --out t.png", "--preview draws"),
        ("target --reference ref.png --tones 1", "LOW,HIGH"),
        ("target --reference t.json", "as --target"),
        ("target --keyframe last ref.png", "frame's number"),
        ("enforce ref.png --reference ref.png --out o.psd", ".png"),
        ("enforce ref.png --reference ref.png --out o.jpg --lossless", "cannot be lossless"),
        ("score ref.png --reference ref.png --frame 2", "--frame does not apply"),
        (f"{GENERATE} --out o --count 10000000000", "limit of 1,000,000"),
        (f"{GENERATE} --out o --height 100000", "limit"),
        (f"{GENERATE} --out o.mp4", "--format mp4"),
        (f"{GENERATE} --out o --fps 8", "go with --format"),
        ("score ref.png --target ref.png", "not valid JSON"),
        ("score ref.png --target t.json --delta 1", "goes with --reference"),
    ],
)
def test_mistakes_get_one_line(line, cause, folder, capsys):
    assert vdelta(line) == 2
    assert [path.name for path in folder.iterdir()] == ["ref.png"]
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("vdelta")
    assert cause in last
