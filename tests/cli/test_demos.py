import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget, measure
from diffusers_vdelta._cli import demos
from tests.cli.shell import table, vdelta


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
