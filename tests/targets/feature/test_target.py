import numpy as np
import pytest
import torch

from diffusers_vdelta import (
    BlockTarget,
    ClipTarget,
    FeatureTarget,
    LearnedSegments,
    Segmenter,
    VDeltaWarning,
    constrain,
    enforce,
    measure,
)
from tests import tiny
from tests.simulated_device import SimulatedDevice
from tests.support import gaussian_pipeline, picture, seeded, to_tensor
from tests.targets.feature import models

MAY_MISS = pytest.mark.filterwarnings("ignore:FeatureTarget has no")


def colours(x):
    """The share of the picture in which each channel is the brightest."""
    return (20 * x).softmax(1).mean((2, 3))


def counted(x):
    """The same without a gradient."""
    return np.eye(3)[x.numpy().argmax(1)].mean((1, 2))


def segmenter():
    model, processor = models.build()
    return Segmenter(model, processor=processor)


def test_the_figures_are_the_papers():
    target = FeatureTarget(lambda x: torch.tensor([[6.0, 4.0]] * len(x)), [3, 7], 0.1)
    metrics = measure(picture(), target)
    assert metrics.E_block.item() == pytest.approx(0.6)
    assert metrics.V_delta.item() == pytest.approx(
        0.6 * np.log(0.6 / 0.4) + 0.4 * np.log(0.4 / 0.6)
    )
    assert not metrics.in_band


def test_from_images():
    x = torch.cat([picture(), picture(seed=1)])
    assert measure(x[:1], FeatureTarget.from_image(x[0], colours, 1e-4)).in_band
    assert torch.allclose(
        FeatureTarget.from_images([*x], colours).w_ref.float(), colours(x).mean(0)
    )


def test_the_classes_that_are_not_named_share_the_rest():
    function = segmenter()
    sky, sea, lake, tree = function(picture())[0].tolist()
    target = FeatureTarget(function, {"sky": 0.3, ("ocean", "lake"): 0.5})
    assert target.names == ("sky", "ocean, lake", "other")
    assert target.w_ref.tolist() == pytest.approx([0.3, 0.5, 0.2])
    assert target.statistics(picture()).flatten().tolist() == pytest.approx([sky, sea + lake, tree])
    assert [tick.get_text() for tick in target.plot().axes[0].get_xticklabels()] == [*target.names]


@pytest.mark.parametrize(
    ("function", "shares", "message"),
    [
        (colours, [0.5, -0.1, 0.6], "neither negative nor NaN"),
        (colours, [0, 0, 0], "not all zero"),
        (colours, [0.5, 0.5], "returns 3 shares for each image, but the target has 2"),
        (colours, {"sky": 0.3}, "the function has none"),
        (lambda x: x.mean((1, 2, 3)), [1, 1], r"shape \(N, m\).*returned shape \(3,\)"),
        (lambda x: colours(x).T, [1, 1, 1], r"returned shape \(3, 2\)"),
        (lambda x: None, [1, 1], r"shape \(N, m\)"),
        (lambda x: colours(x) * torch.nan, [1, 1, 1], "returned NaN"),
        (lambda x: colours(x).log(), [1, 1, 1], "a negative share"),
        (None, [0.5, 0.5], "2 shares for the function's 4 classes"),
        (None, {"cloud": 0.3}, "no class 'cloud'. Use one of 'sky'"),
        (None, {"sky": 30}, "more than the whole picture"),
    ],
)
def test_bad_input_is_refused_at_once(function, shares, message):
    with pytest.raises(ValueError, match=message):
        FeatureTarget(function or segmenter(), shares)


def test_a_function_for_one_size_of_image_is_accepted_and_cannot_be_saved(tmp_path):
    target = FeatureTarget(lambda x: x.reshape(len(x), 2, 75).mean(2), [1, 1], 0.5)
    assert measure(picture(5, 10), target).in_band
    with pytest.raises(ValueError, match="its function is code"):
        target.save(tmp_path / "target.json")


@MAY_MISS
def test_a_gradient_steers_and_the_log_ends_with_the_returned_images():
    pipe, target = gaussian_pipeline(16), FeatureTarget(colours, [0.7, 0.2, 0.1], 0.05)
    plain = measure(pipe(6, seeded(), 10, "np").images, target).V_delta
    with torch.inference_mode(), constrain(pipe, target) as log:
        steered = measure(pipe(6, seeded(), 10, "np").images, target).V_delta
    assert steered.mean() < plain.mean() / 10
    assert [row["V_delta_after"] for row in log.rows[-6:]] == pytest.approx(
        steered.tolist(), abs=1e-5
    )
    assert not any(row["pass_change"] for row in log)


@pytest.mark.filterwarnings("ignore:.*no gradient")
def test_without_a_gradient_tries_choose_and_the_rest_is_named():
    pipe, target = gaussian_pipeline(8), FeatureTarget(counted, [1, 1, 1], 0.1)
    plain = pipe(8, seeded(), 3, "np").images
    with pytest.warns(VDeltaWarning) as caught, constrain(pipe, target, tries=3):
        images = pipe(8, seeded(), 3, "np").images
    inside = measure(images, target).in_band
    assert measure(plain, target).in_band.sum() < inside.sum() < 8
    named = ", ".join(map(str, (~inside).nonzero().flatten().tolist()))
    assert [
        f" {named} outside" in str(w.message) for w in caught if "outside" in str(w.message)
    ] == [True]


def test_finished_pixels_are_never_changed():
    target = FeatureTarget(colours, [0.9, 0.05, 0.05], 0.01)
    with pytest.warns(VDeltaWarning, match="outside the band"):
        assert torch.equal(enforce(picture(), target), picture())


@MAY_MISS
def test_joined_with_blocks_and_as_keyframes():
    start, end = (FeatureTarget(colours, w, 0.05) for w in ([1, 0, 0], [0, 0, 1]))
    clip = torch.eye(3)[[0, 0, 2]].view(3, 3, 1, 1).expand(-1, -1, 8, 8)
    assert measure(clip, ClipTarget({0: start, -1: end})).E_block.tolist() == pytest.approx(
        [0, 1, 0], abs=1e-5
    )
    pipe, blocks = gaussian_pipeline(16), BlockTarget.from_masses([[2, 3]], 0.01)
    with constrain(pipe, start & blocks):
        images = pipe(2, seeded(), 8).images
    assert measure(images, blocks).in_band.all()
    assert colours(to_tensor(images))[:, 0].min() > 0.7


@MAY_MISS
@pytest.mark.parametrize(("device", "kind"), [("mps", "segmenter"), ("cuda", "learned")])
def test_in_half_precision_on_a_device(device, kind):
    pipe, arguments = tiny.build("sd")
    model, processor = models.build() if kind == "segmenter" else (models.dino(), None)
    with SimulatedDevice(device, blame="diffusers_vdelta") as simulated:
        model.to(device, torch.float16)
        function = (
            Segmenter(model, processor=processor)
            if processor
            else LearnedSegments.fit(picture(), 2, model)
        )
        with constrain(
            pipe.to(device, torch.float16), FeatureTarget(function, {0: 0.9}), tries=2, renoise=0
        ) as log:
            images = pipe(**arguments | {"num_inference_steps": 2}, output_type="np").images
        assert np.isfinite(images).all()
        assert all(row["E_block_before"] >= 0 for row in log)
    assert not simulated.violations


def flags(count):
    """Pictures whose left part is red, and the rest blue."""
    x = torch.zeros(count, 3, 16, 16)
    for i, one in enumerate(x):
        one[0, :, : 4 + i], one[2, :, 4 + i :] = 1, 1
    return 0.3 + 0.4 * x


@MAY_MISS
def test_learned_segments_change_the_colours_that_a_person_sees():
    pipe, model, red = gaussian_pipeline(16), models.dino(), []
    with torch.inference_mode():
        segments = LearnedSegments.fit(flags(4), 2, model)  # the smaller, "1", is red
    for share in (0.1, 0.9):
        with torch.inference_mode(), constrain(pipe, FeatureTarget(segments, {"1": share})):
            x = to_tensor(pipe(12, seeded(), 10).images)
        red.append((x[:, 0] > x[:, 2]).double().mean())
    assert red[0] < 0.3 < 0.7 < red[1]


@pytest.mark.parametrize("examples", [None, flags(8)], ids=["by its gradient", "by colours"])
def test_a_segmenters_step_is_smooth_and_leads_to_the_band(examples):
    model, processor = models.build()
    with torch.no_grad():  # so that no class wins everywhere
        logits = Segmenter(model, processor=processor)._logits(flags(8))
        model.decode_head.classifier.bias -= logits.mean((0, 2, 3))
    function = Segmenter(model, processor=processor, examples=examples)
    assert (function.colours is None) == (examples is None)
    x = torch.nn.functional.interpolate(flags(8)[4:5], scale_factor=4)
    largest = function(x).argmax().item()
    target = FeatureTarget(function, {largest: 0.0})
    y = target.bind(x).steer(x)
    assert function(y)[0, largest] < function(x)[0, largest]
    assert (y - x).diff().std() < 0.3 * (y - x).std()
    assert torch.equal(FeatureTarget(function, {largest: 0.5}, 0.5).bind(x).steer(x), x)
