"""The examples, the toy's scripts and the code blocks of the README and the docs all run."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import diffusers
import numpy as np
import pytest
import torch
from PIL import Image

import diffusers_vdelta
from diffusers_vdelta._cli.main import main
from diffusers_vdelta._schedulers import families
from tests import tiny
from tests.support import gaussian_pipeline, picture

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "toy/README.md"]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore:.*exact copies")


@pytest.fixture(autouse=True)
def a_users_folder(tmp_path, monkeypatch):
    """With the files that the manual names, and a local model for each one on the Hub."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    Image.fromarray((picture()[0].permute(1, 2, 0) * 255).byte().numpy()).save("sketch.png")
    Image.fromarray(np.tri(32, dtype=bool)).save("mask.png")
    load = diffusers.DiffusionPipeline.from_pretrained.__func__

    def from_pretrained(cls, name, **options):
        if Path(name).exists():
            return load(cls, name, **options)
        return tiny.build("sd")[0] if "stable-diffusion" in name else gaussian_pipeline()

    monkeypatch.setattr(
        diffusers.DiffusionPipeline, "from_pretrained", classmethod(from_pretrained)
    )


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script))
    printed = capsys.readouterr().out
    assert re.search(r"in the band: \[True(, True)*\]|E_block of the last image: 0\.\d", printed)


@pytest.mark.parametrize(
    "figure", sorted(ROOT.glob("toy/figures/*.png")), ids=lambda path: path.stem
)
def test_toy_script(figure, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script", "drawn"])
    monkeypatch.syspath_prepend(ROOT / "toy")
    runpy.run_path(str(ROOT / f"toy/{figure.stem}.py"))
    assert Image.open(f"drawn/{figure.name}").size == Image.open(figure).size


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"```python|\nvdelta ", page.read_text("utf-8"))],
    ids=lambda path: path.stem,
)
def test_code_blocks(page):
    """Of shell blocks, the `vdelta` lines. Installs belong to CI, and benchmarks take an hour."""
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("vdelta "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_and_scheduler_is_in_the_docs():
    api, table = ((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("api", "schedulers"))
    assert [name for name in diffusers_vdelta.__all__ if name not in api] == []
    options = inspect.signature(diffusers_vdelta.VDeltaScheduler.wrap).parameters
    assert [name for name in options if name not in api] == []
    names = [name.removesuffix("Scheduler") for name in families._FAMILIES]
    assert [name for name in names if f"`{name}`" not in table and name != "Toy"] == []
