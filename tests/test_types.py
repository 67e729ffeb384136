"""What a type checker makes of a user's script."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from diffusers_vdelta import VDeltaScheduler, constrain

# Each line that should get a message has a part of it in its comment.
SCRIPT = """\
import numpy as np
from diffusers.pipelines.pipeline_utils import DiffusionPipeline
from diffusers.schedulers.scheduling_ddim import DDIMScheduler
from PIL.Image import Image
from diffusers_vdelta import BlockTarget, VDeltaScheduler, constrain, enforce
from diffusers_vdelta import constrian  # has no attribute
def use(pipe: DiffusionPipeline, stock: DDIMScheduler, t: BlockTarget, im: Image) -> None:
    wrapped = VDeltaScheduler.wrap(stock, [t, None])
    same: DDIMScheduler = wrapped
    reveal_type(wrapped.log)  # VDeltaLog
    reveal_type(wrapped.unwrap())  # DDIMScheduler
    reveal_type(wrapped.step)  # eta: float
    wrapped.set_timesteps(num_steps=4)  # Unexpected keyword argument "num_steps"
    wrapped.save_pretrained("folder")
    VDeltaScheduler.wrap(object(), t).step(0, 0, 0)
    VDeltaScheduler.wrap(stock, t, gide=True)  # Unexpected keyword argument "gide"
    constrain(pipe, t, renoize=0)  # Unexpected keyword argument "renoize"
    constrain(pipe, t, mode="obsrve")  # incompatible type
    constrain(pipe, t, mode="observe", renoise=0, tries=2)
    reveal_type(enforce(im, t))  # "PIL.Image.Image"
    reveal_type(enforce([[im]], t))  # list[list[PIL.Image.Image]]
    reveal_type(enforce(np.zeros(1), t))  # numpy.ndarray
    reveal_type(enforce(im, t, out="a.png"))  # "pathlib.Path"
    reveal_type(enforce([im], t, out=["a.png"]))  # list[pathlib.Path]
"""
# Reading these libraries would take a minute.
CONFIG = """\
[mypy]
follow_imports = silent
ignore_missing_imports = True
[mypy-torch.*,transformers.*,accelerate.*,matplotlib.*,scipy.*,huggingface_hub.*,av.*,tifffile.*]
follow_imports = skip
follow_imports_for_stubs = True
[mypy-diffusers.models.*,diffusers.loaders.*,diffusers.modular_pipelines.*,diffusers.pipelines]
follow_imports = skip
"""


def test_a_type_checker_knows_the_results_and_finds_misspelt_names(tmp_path):
    pytest.importorskip("mypy", reason="it needs mypy: pip install mypy")
    (tmp_path / "use.py").write_text(SCRIPT)
    (tmp_path / "mypy.ini").write_text(CONFIG)
    printed = subprocess.run(
        [sys.executable, "-m", "mypy", "use.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout.replace("builtins.", "")
    for number, line in enumerate(SCRIPT.splitlines(), 1):
        said = " ".join(re.findall(rf"^use\.py:{number}: (.*)", printed, re.M))
        expected = line.partition("  # ")[2]
        assert expected in said if expected else not said, (line, said)


def test_constrain_has_every_option_of_wrap():
    ours, theirs = (inspect.signature(f).parameters for f in (constrain, VDeltaScheduler.wrap))
    for name in [*theirs][2:]:
        assert (ours[name].default, ours[name].annotation) == (
            theirs[name].default,
            theirs[name].annotation,
        )
