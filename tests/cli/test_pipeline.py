"""Every flag of `generate` reaches the pipeline, or is named."""

import functools
import json

import diffusers
import numpy as np
import pytest
from PIL import Image

from diffusers_vdelta import BlockTarget
from tests import tiny
from tests.cli.shell import images_in, save_picture, table, vdelta
from tests.files.clips import decode
from tests.support import worst_block

pytestmark = [
    pytest.mark.usefixtures("no_plot"),
    pytest.mark.filterwarnings("default::diffusers_vdelta.VDeltaWarning"),  # random weights
]
LINE = "generate --reference ref.png --steps 2 --count 1 --out out --prompt cat"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    @functools.cache
    def saved(name, variant=None):
        path = tmp_path_factory.mktemp(name)
        tiny.build(name)[0].save_pretrained(path, variant=variant)
        return f"--model {path}"

    return saved


def calls_of(cls, monkeypatch):
    seen, stock = [], cls.check_inputs

    def check_inputs(pipe, *args, **kwargs):
        seen.append(pipe)
        return stock(pipe, *args, **kwargs)

    monkeypatch.setattr(cls, "check_inputs", check_inputs)
    return seen


def test_text_to_image(model, folder, monkeypatch, capsys):
    pipes = calls_of(diffusers.StableDiffusionPipeline, monkeypatch)
    line = f"{LINE} {model('sd', 'fp16')} --variant fp16"
    assert vdelta(line.replace("--prompt cat", "")) == 2
    assert "needs --prompt" in capsys.readouterr().err
    line += " --scheduler dpm-solver-multistep --set scheduler.solver_order=1 --width 48"
    line += " --guidance-scale 3 --negative-prompt a --count 2 --batch-size 2"
    assert vdelta(f"{line} --set guidance_rescale=0.5") == 0
    assert "ignores" not in capsys.readouterr().err
    assert (pipes[0].guidance_scale, pipes[0].guidance_rescale) == (3, 0.5)
    assert type(pipes[0].scheduler) is diffusers.DPMSolverMultistepScheduler
    assert pipes[0].scheduler.config.solver_order == 1
    assert [image.size for image in images_in(folder / "out")] == [(48, 32)] * 2
    assert worst_block(images_in(folder / "out"), BlockTarget.from_image("ref.png")) <= 1
    assert vdelta(f"{line} --set guidance_rescale=0.6") == 2
    assert "another set" in capsys.readouterr().err
    assert vdelta(f"{line} --guidance-scale 1 --overwrite") == 0
    assert "ignores --negative-prompt" in capsys.readouterr().err


def test_what_flux_passes_over_is_named(model, capsys):
    line = f"{LINE} {model('flux')} --set max_sequence_length=8 --height 32 --width 34"
    assert vdelta(f"{line} --guidance-scale 3") == 0
    printed = capsys.readouterr().err
    assert "width of 32, not 34" in printed
    assert "ignores --guidance-scale" in printed


def test_an_image_and_a_mask_choose_the_pipeline(model, folder, monkeypatch, capsys):
    save_picture("source.png")
    Image.fromarray(np.tri(32, k=20, dtype=bool)).save("mask.png")
    line = f"{LINE} {model('sd')} --scheduler DDIM --image source.png --set strength=1.0"
    line += " --negative-prompt a"
    edits = calls_of(diffusers.StableDiffusionImg2ImgPipeline, monkeypatch)
    fills = calls_of(diffusers.StableDiffusionInpaintPipeline, monkeypatch)
    assert (
        vdelta(line) == vdelta(f"{line} --mask mask.png --out filled --count 2 --batch-size 2") == 0
    )
    assert (len(edits), len(fills)) == (1, 1)
    save_picture("source.png", seed=1)
    assert vdelta(line) == 2
    assert "another image" in capsys.readouterr().err


def test_a_pipeline_whose_image_is_optional(model, capsys):
    if not hasattr(diffusers, "Flux2KleinPipeline"):
        pytest.skip("this diffusers has no FLUX.2")
    line = f"{LINE} {model('flux2')} --height 32 --width 32 --set max_sequence_length=8"
    assert vdelta(f"{line} --guidance-scale 3") == 0
    assert "ignores --guidance-scale" in capsys.readouterr().err


def test_a_missing_image_and_an_empty_mask_are_named(model, capsys):
    assert vdelta(f"{LINE} {model('sd_img2img')}") == 2
    assert "may need --image" in capsys.readouterr().err
    Image.new("LA", (32, 32)).save("mask.png")
    assert vdelta(f"{LINE} --image ref.png --mask mask.png") == 2
    assert "marks nothing" in capsys.readouterr().err


def test_a_clip_is_a_folder_of_frames(model, folder):
    if not hasattr(diffusers, "WanPipeline"):
        pytest.skip("this diffusers has no Wan")
    line = f"{LINE} {model('wan')} --window 3 --height 16 --width 16 --set max_sequence_length=8"
    assert vdelta(f"{line} --set num_frames=9 --scheduler FlowMatchEuler") == 0
    assert vdelta(f"{line} --set num_frames=5 --overwrite") == 0
    assert len(images_in(folder / "out/00000")) == 5
    assert [row["step"] for row in table(folder / "out/metrics.csv")] == ["0", "1"]
    assert json.loads((folder / "out/run.json").read_text())["set"]["num_frames"] == 5
    assert vdelta("score out/00000 --reference ref.png --window 3 --check") == 0

    line += " --set num_frames=5 --format mkv --lossless --fps 8"
    assert (vdelta(line), vdelta(f"{line} --overwrite"), vdelta(f"{line} --tries 2")) == (2, 0, 2)
    assert [path.name for path in folder.glob("out/0*")] == ["00000.mkv"]
    assert [frame.time for frame in decode("out/00000.mkv")] == [0, 0.125, 0.25, 0.375, 0.5]
    assert vdelta("score out/00000.mkv --reference ref.png --window 3 --check") == 0
