"""The benchmarks' cache and command line, and the parts that follow the package closely."""

import ast
import re
import runpy
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import diffusers as d
import pytest
import torch

import diffusers_vdelta
from benchmarks.pipelines import verdict
from benchmarks.shared import uncorrected
from benchmarks.speed import arithmetic
from tests import tiny
from tests.diffusers.pipelines.painter import painter
from tests.support import seeded

ROOT = Path(__file__).parents[1]
BENCHMARKS = ROOT / "benchmarks"
PAGE = (ROOT / "docs/benchmarks.md").read_text("utf-8")


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports `shared` afresh, as a new run does, in a checkout of a few empty files."""
    for name in ("package/inner/a.py", "benchmarks/a.py", "benchmarks/training.py", "model/a.bin"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    shared = shutil.copy(BENCHMARKS / "shared.py", tmp_path / "benchmarks")
    monkeypatch.setattr(diffusers_vdelta, "__file__", str(tmp_path / "package/__init__.py"))
    return lambda: SimpleNamespace(**runpy.run_path(shared))


@dataclass
class Model:
    folder: Path


def is_reused(shared, *args, **kwargs):
    calls = []

    @shared.cached
    def result(*args, **kwargs):
        calls.append(args)
        return 7

    assert result(*args, **kwargs) == 7
    return not calls


@pytest.mark.parametrize(
    "edited", ["package/inner/a.py", "package/new.py", "benchmarks/a.py", "model/a.bin"]
)
def test_a_result_is_not_reused_after_an_edit(start, tmp_path, edited):
    model = Model(tmp_path / "model")
    assert not is_reused(start(), model)
    (tmp_path / "package/__pycache__").mkdir()
    assert is_reused(start(), model)
    (tmp_path / edited).write_text("changed")
    assert not is_reused(start(), model)


def test_a_result_is_not_reused_for_other_arguments(start):
    shared = start()
    for argument in (1, "1", 1.5, None, range(8), range(8, 16), ("a", "b"), ("a b",)):
        assert not is_reused(shared, argument)
        assert not is_reused(shared, option=argument)
        assert is_reused(shared, argument)
    with pytest.raises(TypeError, match="cache's key"):
        is_reused(shared, object())


def test_a_model_is_kept_until_its_training_code_changes(start, tmp_path):
    before = start().model_path("unet", "training.py")
    (tmp_path / "package/inner/a.py").write_text("changed")
    assert start().model_path("unet", "training.py") == before
    (tmp_path / "benchmarks/training.py").write_text("changed")
    assert start().model_path("unet", "training.py") != before


def test_parameters_are_options_and_rows_are_saved(start, monkeypatch):
    def table(vae: Path, steps: Sequence[int] = (20,), no_colours: bool = False):
        return ({"vae": vae.name, "steps": n, "plain": no_colours} for n in steps)

    words = "question.py table --vae a/b --steps 4 2 --no-colours"
    monkeypatch.setattr(sys, "argv", words.split())
    shared = start()
    shared.run(print, table)
    saved = (shared.RESULTS / "question_table.csv").read_text().split()
    assert saved == ["vae,steps,plain", "b,4,True", "b,2,True"]


def test_what_they_import_from_the_package_exists():
    """They are read and not run, because some need libraries that the tests do not."""
    for file in BENCHMARKS.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and "diffusers_vdelta" in (node.module or ""):
                names = [alias.name for alias in node.names]
                module = __import__(node.module, fromlist=names)
                assert [name for name in names if not hasattr(module, name)] == [], file.name


def test_the_commands_of_their_page_exist():
    for module, command in re.findall(r"python -m benchmarks\.(\w+) ?(\w*)", PAGE):
        source = (BENCHMARKS / f"{module}.py").read_text("utf-8")
        commands = re.search(r"^    run\((.*)\)$", source, re.MULTILINE)[1].split(", ")
        assert command in ["", *commands], module


def test_the_arithmetic_is_that_of_the_page():
    """It is counted from private parts of the package."""
    assert f"| {' | '.join(map(str, next(arithmetic()).values()))} |" in PAGE


def test_the_survey_tells_a_right_guess_from_a_learned_one():
    columns_first = painter(store=lambda raw: raw.mT, load=lambda z, *_: z.mT)
    assert verdict(painter(), {}) == ("right at once", "")
    assert verdict(columns_first, {}) == ("right after learning", "")


@pytest.mark.filterwarnings("ignore::diffusers_vdelta.VDeltaWarning")
def test_pictures_are_seen_before_the_pixel_pass():
    pipe, arguments = tiny.build("sd")
    target = diffusers_vdelta.BlockTarget.from_masses([[3, 2], [2, 1]], delta=0.002)
    with uncorrected(pipe) as drawn, diffusers_vdelta.constrain(pipe, target):
        returned = pipe(**arguments, generator=seeded()).images
    before, after = (diffusers_vdelta.measure(x, target) for x in (*drawn, returned))
    assert (before.in_band.tolist(), after.in_band.tolist()) == ([False] * 2, [True] * 2)


def test_the_exchange_of_noise_changes_a_picture():
    """It too is made of private parts."""
    pytest.importorskip("skimage")
    from benchmarks import miniature, photos, training

    torch.manual_seed(0)
    unet = training.small_unet(12, 32, (32,), len(miniature.SCENES) + 1)
    scheduler = d.FlowMatchEulerDiscreteScheduler(shift=3.0)
    pipe = miniature.MiniaturePipeline(unet, miniature.Taef2(), scheduler)

    def call():
        return photos.seeded(["cat"], [0]) | {"num_inference_steps": 4, "guidance_scale": 2.0}

    with torch.no_grad():
        exchanged, plain = photos.exchanged(pipe, call()), pipe(**call()).images
    assert exchanged.shape == plain.shape and (exchanged - plain).abs().max() > 1e-4
