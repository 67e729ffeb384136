import re
import subprocess
import sys
from pathlib import Path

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


def test_the_embedded_model_is_small_and_keeps_its_notice():
    folder = Path(diffusers_vdelta.__file__).parent / "_model"
    assert 1e6 < sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) <= 3e6
    assert "Zalando" in (folder / "NOTICE").read_text()


def test_no_import_runs_upward_or_sideways():
    rows = [
        "_maths",
        "_io",
        "_targets _schedulers _pipelines",
        "_logging",
        "_steering",
        "toy",
        "_cli",
    ]
    level = {folder: i for i, row in enumerate(rows) for folder in row.split()}
    root, wrong = Path(diffusers_vdelta.__file__).parent, []
    for file in root.glob("*/**/*.py"):
        parts = file.relative_to(root).parts
        for dots, folder in re.findall(r"^ *from (\.+)(\w+)", file.read_text("utf-8"), re.M):
            if len(dots) == len(parts) and level.get(folder, -1) >= level[parts[0]]:
                wrong.append((str(file), folder))
    assert wrong == []
