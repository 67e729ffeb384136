import csv
import json
import pickle
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
from accelerate import Accelerator
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from diffusers_vdelta import (
    BlockTarget,
    VDeltaCallback,
    VDeltaLog,
    VDeltaScheduler,
    VDeltaWarning,
    constrain,
    measure,
)
from diffusers_vdelta._log import from_csv
from diffusers_vdelta._targets.report import PixelPass
from tests.support import FIXTURES, gaussian_clean, gaussian_pipeline, picture, seeded

TARGET = BlockTarget.from_image(picture(), delta=0.002)


@pytest.fixture(scope="module")
def run():
    pipe, callback = gaussian_pipeline(), VDeltaCallback()
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, TARGET, callback=callback)
    return pipe(2, seeded(), 5, "np").images, callback.log


def test_rows(run):
    images, log = run
    assert [(r["step"], r["timestep"], r["image"]) for r in log][:3] == [
        (0, 800, 0),
        (0, 800, 1),
        (1, 600, 0),
    ]
    assert len(log) == 10
    assert all(row["V_delta_before"] > row["V_delta_after"] == 0 for row in log.rows[:4])
    for name in ("V", "E_block", "max_deviation"):
        last = [row[f"{name}_after"] for row in log.rows[-2:]]
        assert last == pytest.approx(getattr(measure(images, TARGET), name).tolist(), abs=1e-6)


def test_files(run, tmp_path):
    log = run[1]
    log.to_csv(tmp_path / "log.csv")
    log.to_jsonl(tmp_path / "log.jsonl")
    figure = log.plot(tmp_path / "log.png")
    with (tmp_path / "log.csv").open() as file:
        assert [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)] == log.rows
    assert list(map(json.loads, (tmp_path / "log.jsonl").read_text().splitlines())) == log.rows
    assert Image.open(tmp_path / "log.png").format == "PNG"
    first = (log.rows[0]["E_block_before"] + log.rows[1]["E_block_before"]) / 2
    assert figure.axes[2].lines[0].get_ydata()[0] == pytest.approx(first)


def test_tracker(run, tmp_path):
    accelerator = Accelerator(log_with="tensorboard", project_dir=tmp_path)
    accelerator.init_trackers("run")
    run[1].to_tracker(accelerator)
    accelerator.end_training()
    events = EventAccumulator(str(tmp_path / "run")).Reload().Scalars("vdelta/E_block_after")
    assert [event.step for event in events] == list(range(5))
    assert events[-1].value == pytest.approx(sum(r["E_block_after"] for r in run[1].rows[-2:]) / 2)


def test_a_tracker_gets_the_result_at_the_trainings_step(run):
    sent = []
    run[1].to_tracker(SimpleNamespace(log=lambda means, step: sent.append((step, means))), step=300)
    ((step, means),) = sent
    result = measure(run[0], TARGET).E_block.mean().item()
    assert (step, means["vdelta/E_block_after"]) == (300, pytest.approx(result, abs=1e-6))


def add(log, step, timestep, before, after):
    log._record.add(step, timestep, lambda: (before, after))


def pass_of(*chunks):
    whole = PixelPass()
    for chunk in chunks:
        whole.add(*chunk)
    return whole


def test_a_step_that_is_taken_again_replaces_its_rows_and_its_pixel_pass():
    log, x = VDeltaLog(), picture()
    for step, levels in ((0, 3), (1, 2), (1, 1)):
        y = x + levels / 255
        add(log, step, 9 - step, measure(x, TARGET), measure(y, TARGET))
        if step:
            log._record.add_pass(pass_of((TARGET, x, y)))
    assert [row["pass_change"] for row in log] == pytest.approx([0, 1 / 255], abs=1e-6)
    assert log.rows[1]["V_after"] == measure(y, TARGET).V.item()


@pytest.mark.parametrize("figure", [VDeltaLog.plot, VDeltaLog.sheet])
def test_an_empty_log_cannot_be_drawn(figure):
    with pytest.raises(ValueError, match="Run the pipeline"):
        figure(VDeltaLog())


def test_a_log_without_the_pixel_pass_opens():
    with (FIXTURES / "generate_v1/logs/00000.csv").open() as file:
        old = list(csv.DictReader(file))
    for was, row in zip(old, from_csv(old), strict=True):
        assert list(row) == [*was, "pass_change", "pass_clipped"]
        assert list(row.values()) == [*map(float, was.values()), 0, 0]


def video_log(lost=False):
    """Two clips, of two latent frames and four returned ones. The second may turn into NaN."""
    log = VDeltaLog()
    for step, frames in enumerate((2, 2, 4)):
        metrics = measure(picture(8).expand(2 * frames, -1, -1, -1).flip(3), TARGET)
        if lost and step:
            metrics.E_block[frames:] = torch.nan
        add(log, step, torch.full((2,), 3 - step), metrics, metrics)
    return log


def test_a_last_step_with_more_rows():
    log, sent = video_log(), []
    assert [row["timestep"] for row in log] == [3] * 4 + [2] * 4 + [1] * 8
    expected = pytest.approx([log.rows[0]["E_block_after"]] * 3)
    assert list(log.plot().axes[2].lines[0].get_ydata()) == expected
    log.to_tracker(SimpleNamespace(log=lambda means, step: sent.append(means)))
    assert [means["vdelta/E_block_after"] for means in sent] == expected
    assert log._record.report_nan() == set()
    with pytest.warns(VDeltaWarning, match="NaN at step 1, in images 4, 5, 6, 7"):
        assert video_log(lost=True)._record.report_nan() == {4, 5, 6, 7}


def test_a_pass_in_chunks_is_measured_and_kept_small():
    log, x = video_log(), picture(512, 256).repeat(8, 1, 1, 1)
    y = x + torch.arange(8).view(-1, 1, 1, 1) / 255
    y[:, 0, :8] = 1
    targets = [TARGET, BlockTarget.from_image(picture(seed=1), (2, 2))]
    of_chunks = (TARGET, [TARGET, *targets[1:] * 2], targets[1])
    done = pass_of(*zip(of_chunks, x.split(3), y.split(3), strict=True))
    log._record.add_returned(*[measure(y[..., ::16, ::16], TARGET)] * 2, done)
    change = (y - x).abs().mean((1, 2, 3)).tolist()
    assert [row["pass_change"] for row in log] == pytest.approx([0] * 8 + change, abs=1e-6)
    assert [row["pass_clipped"] for row in log] == [0] * 8 + [1 / 64] * 8
    assert [done.targets[shown.image] for shown in done.shown] == [
        *[TARGET] * 2,
        *targets[1:] * 2,
    ]
    assert len(pickle.dumps(log)) < 600_000
    worst = log.rows[8]["max_deviation_after"]
    assert log.sheet().axes[3].get_xlabel().endswith(f"at full size: {worst:.3g}")


@pytest.mark.filterwarnings("error:The picture was mostly forced")
@pytest.mark.parametrize("alone", [False, True])
def test_a_forced_picture_is_reported_once_and_a_steered_one_never(alone):
    target = BlockTarget.from_masses([[1, 4]], 0.005)

    def change(**options):
        pipe = gaussian_pipeline(16)
        if alone:
            pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, **options)
        with nullcontext() if alone else constrain(pipe, target, **options):
            pipe(2, seeded(), 10)
            return [row["pass_change"] for row in pipe.scheduler.log.rows[-2:]]

    assert max(change()) < 0.02
    with pytest.warns(VDeltaWarning, match="mostly forced.*images 0, 1.*larger delta") as caught:
        assert min(change(steps=(9, None))) > 0.1
    assert len(caught) == 1


def test_the_sheet_shows_the_result_and_the_change(run, tmp_path):
    images, log = run
    axes = log.sheet(tmp_path / "sheet.png").axes
    assert Image.open(tmp_path / "sheet.png").format == "PNG"
    for image, row, panels in zip(images, log.rows[-2:], (axes[:5], axes[5:]), strict=True):
        assert all(panel.images for panel in panels)
        assert abs(panels[1].images[0].get_array() - image).max() < 1 / 255
        assert "0 of 16 beyond" in panels[3].get_xlabel()
        shown = abs(panels[4].images[0].get_array() - 0.5).mean() / 2
        assert shown == pytest.approx(row["pass_change"], abs=1e-3)


def test_each_clean_estimate_is_live_and_stays_out_of_pickles():
    pipe, follower, seen = gaussian_pipeline(), VDeltaCallback(), []

    def look(step, timestep, sample):
        follower(step, timestep, sample)
        assert follower.log.clean_estimate is log.clean_estimate
        seen.append((log.clean_estimate, log.preview))

    with constrain(pipe, TARGET, mode="observe", callback=look) as log:
        pipe(1, seeded(), 3)
    alpha_bar, noise = (
        pipe.scheduler.alphas_cumprod[666],
        torch.randn(1, 3, 32, 32, generator=seeded()),
    )
    clean, preview = seen[0]
    assert torch.allclose(
        clean, gaussian_clean(noise, alpha_bar**0.5, (1 - alpha_bar) ** 0.5), atol=1e-4
    )
    assert torch.allclose(preview, (clean / 2 + 0.5).clamp(0, 1))
    assert len({id(clean) for clean, _ in seen}) == 3
    twin = pickle.loads(pickle.dumps(log))
    assert (twin.rows, twin.clean_estimate, twin.preview) == (log.rows, None, None)
