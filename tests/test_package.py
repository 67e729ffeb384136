import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import diffusers_vdelta


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def test_help_does_not_import_torch():
    code = """
import contextlib, sys
from diffusers_vdelta._cli.main import main
with contextlib.suppress(SystemExit):
    main(["generate", "--help"])
print("torch" in sys.modules)
"""
    printed = python(code)
    assert "--reference" in printed
    assert printed.endswith("False\n")


def test_a_constrained_run_loads_no_code_for_video_or_the_command_line():
    code = """
import sys
from PIL import Image
from diffusers_vdelta import BlockTarget, VDeltaScheduler, constrain, embedded_pipeline

pipe, target = embedded_pipeline(), BlockTarget.from_image(Image.linear_gradient("L"))
with constrain(pipe, target):
    pipe(num_inference_steps=2)
pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target)
pipe(num_inference_steps=2)
print(*sys.modules)
"""
    loaded = {name.removeprefix("diffusers_vdelta.") for name in python(code).split()}
    assert "_targets.block.correction" in loaded
    for_video = {"_files.video", "_files.pictures", "_targets.clip", "_targets.saving"}
    assert not loaded & {*for_video, "_cli", "_plots", "toy", "_targets.histogram"}


def test_importing_changes_no_global_state():
    code = """
import logging, os, random, sys, warnings
import numpy, torch
from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel

def state():
    generators = random.getstate(), numpy.random.get_state()[1].tolist(), torch.initial_seed()
    root = logging.getLogger()
    return generators, root.level, list(root.handlers), list(warnings.filters), dict(os.environ)

before = state()
from diffusers_vdelta import *
import diffusers_vdelta.toy
print(state() == before, "matplotlib" in sys.modules)
"""
    assert python(code) == "True False\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_importing_starts_no_threads_that_a_fork_would_wait_for():
    code = """
import os, torch
torch.set_num_threads(2)
from diffusers import DDPMPipeline
before = len(os.listdir("/proc/self/task"))
from diffusers_vdelta import *
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert python(code) == "0\n"


def test_the_embedded_model_is_small_and_keeps_its_notice():
    folder = Path(diffusers_vdelta.__file__).parent / "_model"
    assert 1e6 < sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) <= 3e6
    assert "Zalando" in (folder / "NOTICE").read_text()


def test_no_import_runs_upward_or_sideways():
    rows = [
        "_device _warnings",
        "_projection",
        "_files",
        "_targets _diffusers",
        "_plots",
        "_log",
        "_callback",
        "_steering",
        "_scheduler",
        "_constrain",
        "toy",
        "_cli",
    ]
    level = {folder: i for i, row in enumerate(rows) for folder in row.split()}
    root, wrong = Path(diffusers_vdelta.__file__).parent, []
    for file in set(root.rglob("*.py")) - set(root.glob("__*.py")):
        parts = file.relative_to(root).with_suffix("").parts
        for dots, folder in re.findall(r"^ *from (\.+)(\w+)", file.read_text("utf-8"), re.M):
            if len(dots) == len(parts) and level[folder] >= level[parts[0]]:
                wrong.append((str(file), folder))
    assert wrong == []


def modules():
    root = Path(diffusers_vdelta.__file__).parent
    for file in root.rglob("*.py"):
        yield file.relative_to(root).with_suffix("").parts, ast.parse(file.read_text("utf-8"))


def test_no_import_runs_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    trees = dict(modules())
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    options = [(*base, alias.name), (*base, alias.name, "__init__"), base]
                    graph[name].add(next((m for m in options if m in trees), (*base, "__init__")))
    assert ("_targets", "target") in graph["_targets", "binding"]
    graphlib.TopologicalSorter(graph).prepare()


def test_few_lines_ask_what_kind_a_target_is():
    asking = [
        (name, node.lineno)
        for name, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("isinstance", "issubclass")
        and re.search(r"[a-z](Target|Constraint)\b", ast.unparse(node.args[1]))
    ]
    assert len(asking) <= 8, asking
