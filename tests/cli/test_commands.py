import csv
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, measure
from diffusers_vdelta._cli.main import main
from tests import tiny
from tests.support import FIXTURES, picture, to_tensor, worst_block

GENERATE = "generate --reference ref.png --delta 0.002 --steps 3"


def save_picture(path, seed=0):
    Image.fromarray((picture(seed=seed)[0].permute(1, 2, 0) * 255).byte().numpy()).save(path)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    save_picture("ref.png")
    return tmp_path


def vdelta(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def images_in(folder):
    return [Image.open(path) for path in sorted(folder.glob("0*.png"))]


def test_demo(folder, capsys):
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


def test_generate_makes_only_what_is_missing(folder):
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


def test_generate_completes_a_version_1_folder(folder, capsys):
    shutil.copytree(FIXTURES / "generate_v1", "out")
    shutil.copy(FIXTURES / "target_v1.json", "target.json")
    line = "generate --target target.json --steps 3 --count 2 --out out"
    assert vdelta(f"{line} --renoise 2") == 2
    assert "another renoise" in capsys.readouterr().err
    assert vdelta(line) == 0
    kept = (FIXTURES / "generate_v1/00000.png").read_bytes()
    assert (folder / "out/00000.png").read_bytes() == kept
    assert [row["image"] for row in table(folder / "out/metrics.csv")] == list("000111")


def test_generate_with_fresh_noise(folder, capsys):
    for out, flags in [("plain", ""), ("a", "--renoise 2"), ("b", "--renoise 2 --batch-size 1")]:
        assert vdelta(f"{GENERATE} --count 2 --out {out} {flags}") == 0
    plain, a, b = (to_tensor(images_in(folder / out)) for out in ("plain", "a", "b"))
    assert (a - b).abs().max() < 1.5 / 255 < (a - plain).abs().mean()
    assert vdelta(f"{GENERATE} --out a --overwrite --renoise -1") == 2
    assert "renoise must be" in capsys.readouterr().err
    assert len(images_in(folder / "a")) == 2


@pytest.mark.parametrize("flag", ["--r", "--re", "--ref"])
def test_reference_may_be_abbreviated(flag):
    assert vdelta(f"generate {flag} ref.png --steps 1 --count 1 --out out") == 0


def test_two_processes_make_the_same_images_as_one(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PORT": str(port), "PATH": path}
    env |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    script = Path(__file__).parents[2] / "examples/generate_and_score.sh"
    done = subprocess.run(
        ["sh", script, "ref.png"], env=env, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert "3/3" in done.stderr  # the main process made only its share
    assert "5/5" in done.stdout
    assert vdelta(f"{GENERATE} --steps 25 --count 5 --out one") == 0
    one, two = (to_tensor(images_in(folder / name)) for name in ("one", "images"))
    assert (one - two).abs().max() < 1.5 / 255
    assert len(table(folder / "images/metrics.csv")) == 125


def test_generate_with_a_prompt(folder, capsys):
    tiny.build("sd")[0].save_pretrained("sd")
    assert vdelta(f"{GENERATE} --model sd --out out") == 2
    assert "needs --prompt" in capsys.readouterr().err
    assert (
        vdelta(f"{GENERATE} --model sd --prompt cat --width 48 --height 32 --count 2 --out out")
        == 0
    )
    assert (
        worst_block(images_in(folder / "out"), BlockTarget.from_image("ref.png", delta=0.002)) <= 1
    )


def test_generate_with_a_class_label_and_a_saved_target(folder):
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
        ("score ref.png --target ref.png", "not valid JSON"),
        ("score ref.png --target t.json --delta 1", "goes with --reference"),
    ],
)
def test_mistakes_get_one_line(line, cause, capsys):
    assert vdelta(line) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("vdelta")
    assert cause in last
