import json

import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, measure
from tests.cli.shell import save_picture, table, vdelta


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


def test_score_shows_brightness(folder, capsys):
    Image.open("ref.png").point(lambda value: round(value / 2)).save("dark.png")
    bright, dark = (np.mean(Image.open(name)) / 255 for name in ("ref.png", "dark.png"))
    line = "score dark.png --reference ref.png --check"
    assert vdelta(f"{line} --csv rows.csv") == 0
    printed, row = capsys.readouterr().out, table(folder / "rows.csv")[0]
    assert f"{dark:.3f}   {bright:.3f}" in printed
    assert "1 of 1 are not at the target's exposure" in printed
    assert [float(row[k]) for k in ("brightness", "target_brightness")] == pytest.approx(
        [dark, bright]
    )
    assert (vdelta(f"{line} --exposure 0.05"), vdelta(f"{line} --exposure 0.4")) == (1, 0)
