"""The constraint survives a change of sampler, saving and the Hub, or its loss is reported."""

import json
import subprocess
import sys

import diffusers
import pytest
from diffusers import DDIMPipeline, DDIMScheduler, DDPMPipeline, DDPMScheduler

import diffusers_vdelta
from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    VDeltaScheduler,
    VDeltaWarning,
    embedded_pipeline,
    measure,
)
from tests.support import FIXTURES, gaussian_pipeline, picture, quiet, seeded, worst_block

TARGET = BlockTarget.from_image(picture(), delta=0.002)


def wrapped(target=TARGET, **options):
    return VDeltaScheduler.wrap(DDPMScheduler(), target, **options)


def sample(scheduler, pipeline=DDPMPipeline):
    pipe = quiet(pipeline(gaussian_pipeline().unet, scheduler))
    return pipe(1, seeded(), num_inference_steps=4, output_type="np").images


@pytest.mark.parametrize("cls", [None, DDIMScheduler, diffusers.DPMSolverMultistepScheduler])
def test_from_config_keeps_the_constraint_and_the_options(cls):
    steps = []
    old = wrapped(callback=lambda step, *_: steps.append(step))
    new = (cls or old).from_config(old.config, timestep_spacing="trailing")
    assert type(new.unwrap()) is (cls or DDPMScheduler)
    assert worst_block(sample(new), TARGET) <= 1
    assert (new.log.rows[0]["timestep"], steps) == (999, [0, 1, 2, 3])
    new, unused = (cls or old).from_config(old.config, return_unused_kwargs=True, spare=1)
    assert isinstance(new, VDeltaScheduler)
    assert unused["spare"] == 1


def test_a_constructor_that_rebuilds_the_scheduler_keeps_the_constraint():
    assert worst_block(sample(wrapped(), DDIMPipeline), TARGET) <= 1


def test_other_configs_and_inversions_stay_stock(tmp_path):
    scheduler, inverse = wrapped(), diffusers.DDIMInverseScheduler
    assert type(inverse.from_config(scheduler.config)) is inverse
    stock = DDIMScheduler.from_config(scheduler.unwrap().config)
    assert type(stock) is DDIMScheduler
    stock.save_pretrained(tmp_path)
    assert "vdelta" not in (tmp_path / "scheduler_config.json").read_text().lower()


def test_a_sampler_that_cannot_keep_the_constraint_says_so():
    scheduler = wrapped(ClassTarget([0.5, 0.5], lambda x: x[:, 0, 0, 0].long()))
    with pytest.warns(VDeltaWarning, match="drops the constraint.*adds no noise"):
        new = diffusers.PNDMScheduler.from_config(scheduler.config)
    assert type(new) is diffusers.PNDMScheduler


def test_a_stock_class_says_that_it_leaves_a_saved_constraint_behind():
    with pytest.warns(VDeltaWarning, match="VDeltaDDIMScheduler"):
        stock = DDIMScheduler.from_pretrained(FIXTURES / "scheduler_v2")
    assert type(DDIMScheduler.from_config(stock.config)) is DDIMScheduler  # and only once


def test_a_saved_pipeline_loads_by_name_and_by_folder_in_a_new_process(tmp_path):
    stock = embedded_pipeline()
    for cls in (DDPMPipeline, DDIMPipeline):
        scheduler = VDeltaScheduler.wrap(stock.scheduler, TARGET)
        cls(stock.unet, scheduler).save_pretrained(tmp_path / cls.__name__)
    code = """
from diffusers_vdelta._diffusers.loading import allow_loading_by_name

allow_loading_by_name()

from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from diffusers import DiffusionPipeline
from diffusers.pipelines import pipeline_utils

folder = Path("DDPMPipeline")
files = [SimpleNamespace(rfilename=f.relative_to(folder).as_posix()) for f in folder.rglob("*.*")]
with mock.patch.multiple(
    pipeline_utils,
    create=True,
    _resolve_revision=lambda *_, **__: None,
    model_info=lambda *_, **__: SimpleNamespace(siblings=files),
    hf_hub_download=lambda _, name, **__: str(folder / name),
    snapshot_download=lambda *_, **__: str(folder),
):
    for i, name in enumerate(["example/model", "DDIMPipeline"]):
        DiffusionPipeline.from_pretrained(name)(num_inference_steps=3).images[0].save(f"{i}.png")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert measure(sorted(tmp_path.glob("*.png")), TARGET).in_band.tolist() == [True, True]


def test_a_version_1_scheduler_config_loads():
    scheduler = diffusers_vdelta.VDeltaDDIMScheduler.from_pretrained(FIXTURES / "scheduler_v1")
    assert worst_block(sample(scheduler), BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)) <= 1

    config = json.loads((FIXTURES / "scheduler_v1/scheduler_config.json").read_text())
    config["_vdelta"]["version"] = 99
    with pytest.raises(ValueError, match=r"scheduler_config\.json.*version 99.*Upgrade"):
        type(scheduler).from_config(config)
