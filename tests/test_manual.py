"""The examples, the toy's scripts and the code blocks of the README and the docs all run."""

import inspect
import json
import re
import runpy
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path

import diffusers
import numpy as np
import pytest
import torch
import transformers as tf
from huggingface_hub.errors import LocalEntryNotFoundError, OfflineModeIsEnabled
from PIL import Image

import diffusers_vdelta
from diffusers_vdelta._cli.main import main
from diffusers_vdelta._diffusers import schedulers as families
from tests import tiny
from tests.cli.shell import save_picture
from tests.files.clips import drifting, write_video
from tests.support import gaussian_pipeline, may_be_forced, picture, quiet

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "toy/README.md"]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# What a name on the Hub contains, the builder of its stand-in, and a class that this needs.
STAND_INS = [
    ("FLUX.2", "flux2", "Flux2KleinPipeline"),
    ("FLUX.1", "flux", "FluxPipeline"),
    ("Wan-AI/", "wan", "WanPipeline"),
    ("stable-diffusion-xl", "sdxl", "StableDiffusionXLPipeline"),
    ("stable-diffusion-3", "sd3", "StableDiffusion3Pipeline"),
    ("stable-diffusion", "sd", "StableDiffusionPipeline"),
]

pytestmark = pytest.mark.filterwarnings("ignore:.*exact copies", "ignore:The colours are corrected")


def stand_in(cls, name):
    """A small pipeline of the family that the Hub's `name` belongs to, and of the class `cls`."""
    builder = next((builder for mark, builder, _ in STAND_INS if mark in name), None)
    pixels = cls if cls is diffusers.DDIMPipeline else diffusers.DDPMPipeline
    pipe = tiny.build(builder)[0] if builder else gaussian_pipeline(pipeline=pixels)
    if isinstance(pipe, cls):
        return pipe
    return quiet(cls.from_pipe(pipe, **({"expand_timesteps": True} if "TI2V" in name else {})))


def save_classifier(folder):
    labels = dict(enumerate(["tabby, tabby cat", "tiger cat", "beacon"]))
    config = tf.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], id2label=labels)
    tf.ResNetForImageClassification(config).save_pretrained(folder)
    settings = {"image_processor_type": "ConvNextImageProcessor", "size": {"shortest_edge": 16}}
    Path(folder, "preprocessor_config.json").write_text(json.dumps(settings))


@contextmanager
def stand_ins_for(text):
    """Skips what this release of diffusers lacks, and what only the Hub has."""
    for mark, _, needed in STAND_INS:
        if mark in text and not hasattr(diffusers, needed):
            pytest.skip(f"diffusers {diffusers.__version__} has no {needed}")
    if "microsoft/resnet-50" in text:
        save_classifier("microsoft/resnet-50")  # a folder of that name is found first
    try:
        yield
    except OSError as error:
        if not isinstance(error.__cause__ or error, LocalEntryNotFoundError | OfflineModeIsEnabled):
            raise
        pytest.skip(f"it needs a model from the Hub, and tests use no network: {error}")


@pytest.fixture(autouse=True)
def a_users_folder(tmp_path, monkeypatch):
    """With the files that the manual names, and a local model for each one on the Hub."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    torch.manual_seed(0)
    for name, seed in (("sketch.png", 0), ("photo.png", 1), ("edited.png", 1)):
        Image.fromarray((picture(seed=seed)[0].permute(1, 2, 0) * 255).byte().numpy()).save(name)
    Image.fromarray(np.tri(32, dtype=bool)).save("mask.png")
    write_video("clip.mp4", drifting(4))
    for seed, name in enumerate(["real/0.png", "real/1.png", "made/0.png", "made/1.png"]):
        save_picture(name, seed)
    load = diffusers.DiffusionPipeline.from_pretrained.__func__

    def from_pretrained(cls, name, **options):
        if Path(name).exists():
            return load(cls, name, **options)
        # Wan's pipelines mend their prompts with ftfy, which nothing else here needs.
        monkeypatch.setattr(inspect.getmodule(cls), "prompt_clean", str, raising=False)
        pipe = stand_in(cls, name)
        pipe.to = lambda device: pipe  # it stays on the CPU
        return pipe

    monkeypatch.setattr(
        diffusers.DiffusionPipeline, "from_pretrained", classmethod(from_pretrained)
    )


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@may_be_forced
def test_example(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name])
    with stand_ins_for(script.read_text("utf-8")):
        runpy.run_path(str(script))
    printed = capsys.readouterr().out
    assert re.search(r"in the band: \[True(, True)*\]|E_block of the last image: 0\.\d", printed)


@may_be_forced
def test_the_comparison_takes_a_checkpoint_and_a_reference(monkeypatch):
    diffusers_vdelta.embedded_pipeline().save_pretrained("model")
    words = "compare_runs.py model --reference sketch.png --steps 3 --count 2"
    monkeypatch.setattr(sys, "argv", words.split())
    runpy.run_path(str(ROOT / "examples/compare_runs.py"))
    assert [Image.open(f"{name}.png").size for name in ("pictures", "curves")] == [
        (168, 168),
        (1100, 360),
    ]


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
@may_be_forced
def test_code_blocks(page):
    """Of shell blocks, the `vdelta` lines. Installs belong to CI, and benchmarks take an hour."""
    names, blocks = {}, BLOCK.findall(page.read_text("utf-8"))
    with stand_ins_for("".join(code for _, code in blocks)):
        for language, code in blocks:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
                continue
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("vdelta "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda path: path.stem)
def test_links(page):
    def leads_somewhere(file, anchor):
        path = page.parent / file if file else page
        if not (anchor and path.exists()):
            return path.exists()
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in titles]

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    assert [link for link in links if not leads_somewhere(*link)] == []


def test_every_public_name_and_scheduler_is_in_the_docs():
    api, table = ((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("api", "schedulers"))
    assert [name for name in diffusers_vdelta.__all__ if name not in api] == []
    options = inspect.signature(diffusers_vdelta.VDeltaScheduler.wrap).parameters
    assert [name for name in options if name not in api] == []
    names = [name.removesuffix("Scheduler") for name in families._FAMILIES]
    assert [name for name in names if f"`{name}`" not in table and name != "Toy"] == []
