"""`constrain(..., tries=n)`."""

import numpy as np
import pytest
import torch
from diffusers.pipelines.stable_diffusion import StableDiffusionPipelineOutput
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
    ClassTarget,
    ClipTarget,
    HistogramTarget,
    VDeltaCallback,
    VDeltaWarning,
    constrain,
    measure,
)
from diffusers_vdelta._diffusers.invocation import Invocation, replace_images, with_new_noise
from tests import tiny
from tests.support import gaussian_pipeline, may_be_forced, picture, seeded

WIDE = BlockTarget.from_masses([[1, 1]], 0.01)  # about half of the plain images are inside


def batch_sizes(model):
    """The size of each batch that `model` is called with, from now on."""
    sizes = []
    model.register_forward_pre_hook(lambda _, args: sizes.append(len(args[0])))
    return sizes


def last_rows(log, name):
    return [row[name] for row in log if row["step"] == log.rows[-1]["step"]]


def generators(count):
    return [seeded(i) for i in range(count)]


@may_be_forced
def test_each_image_is_its_nearest_try_and_only_those_outside_are_sampled_again():
    pipe = gaussian_pipeline(8)
    targets = [BlockTarget.from_masses([[30, 30 + i % 3]], 0.01) for i in range(8)]
    expected, counts = [], []
    for target, generator in zip(targets, generators(8), strict=True):
        tries = []
        while len(tries) < 3 and (not tries or tries[-1][0] > 0):
            with constrain(pipe, target, steps=(2, None)) as log:
                image = pipe(1, [generator], 3, "np").images
            tries.append((log.rows[-1]["V_delta_before"], image, log.rows))
        expected.append(min(tries, key=lambda one: one[0]))
        counts.append(len(tries))
    assert {1, 3} <= set(counts)

    sizes, follower, own = batch_sizes(pipe.unet), VDeltaCallback(), VDeltaCallback(targets)

    def both(*arguments):
        follower(*arguments)
        own(*arguments)

    with constrain(pipe, targets, steps=(2, None), tries=3, callback=both) as log:
        images = pipe(8, generators(8), 3, "np").images
        assert pipe.scheduler.log.rows == follower.log.rows == log.rows
    assert sizes[::3] == [sum(count > n for count in counts) for n in range(3)]
    assert own.log.rows[-8:] == log.rows[-8:]
    assert len(own.log) == 24
    for i, (_, image, rows) in enumerate(expected):
        assert abs(images[i] - image[0]).max() < 1e-4
        for ours, theirs in zip(log.rows[i::8], rows, strict=True):
            assert ours == pytest.approx(theirs | {"image": i}, abs=1e-4)
    shown = log.sheet().axes[16].images[0].get_array()
    assert abs(shown - images[7]).max() < 1 / 255


@pytest.mark.parametrize("generator", [seeded, lambda: torch.manual_seed(0) and None])
def test_one_seed_gives_one_result_which_is_no_worse_than_the_first_try(generator):
    pipe, distances, results = gaussian_pipeline(8), [], []
    for tries in (1, 4, 4):
        with constrain(pipe, WIDE, mode="observe", tries=tries) as log:
            results.append(pipe(12, generator(), 3, "np").images)
        distances.append(measure(results[-1], WIDE).V_delta)
        assert last_rows(log, "V_delta_after") == pytest.approx(distances[-1].tolist(), abs=1e-6)
    assert np.array_equal(results[1], results[2])
    assert (distances[1] <= distances[0]).all()
    assert distances[1].sum() < distances[0].sum() / 4
    inside = (distances[0] == 0).numpy()
    assert inside.any()
    assert np.array_equal(results[0][inside], results[1][inside])


def test_warnings_name_only_the_images_that_are_returned():
    pipe = gaussian_pipeline(8)
    calls = batch_sizes(pipe.unet)

    def spoil(_, args, output):
        """Images 1 and 3 fail at the first try, and image 3 at the second."""
        output.sample[[1, 3] if len(calls) <= 2 else [1]] = torch.nan

    pipe.unet.register_forward_hook(spoil)
    target = BlockTarget.from_masses([[1, 1]], 0.4)
    with pytest.warns(VDeltaWarning) as caught, constrain(pipe, target, tries=2):
        images = pipe(4, seeded(), 2, "np").images
    assert calls == [4, 4, 2, 2]
    assert np.isnan(images).any((1, 2, 3)).tolist() == [False, False, False, True]
    assert "NaN at step 0, in image 3;" in str(caught[0].message)
    assert all("image 3" in str(one.message) for one in caught)


def test_a_forced_picture_is_reported_once():
    pipe, target = gaussian_pipeline(16), BlockTarget.from_masses([[1, 6]], 0.005)
    forced = pytest.warns(VDeltaWarning, match="mostly forced.*images 0, 1")
    with forced as caught, constrain(pipe, target, steps=(2, None), tries=3):
        pipe(2, seeded(), 3)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::diffusers_vdelta.VDeltaWarning")
@pytest.mark.parametrize("name", ["sd", "animatediff"])
def test_latent_pipelines_sample_only_the_image_that_needs_it(name):
    pipe, arguments = tiny.build(name)
    arguments |= {"num_inference_steps": 2, "output_type": "np"}
    easy, hard = BlockTarget.from_masses([[1, 1]], 0.4), HistogramTarget.from_image(picture())
    targets = [ClipTarget(one, 2) if name == "animatediff" else one for one in (easy, hard)]
    with constrain(pipe, targets):
        once = pipe(**arguments, generator=seeded())[0]
    sizes = batch_sizes(pipe.unet)
    with constrain(pipe, targets, tries=3) as log:
        images = pipe(**arguments, generator=seeded())[0]
    assert sizes == [4] * (len(sizes) // 3) + [2] * (2 * len(sizes) // 3)
    assert np.array_equal(images[0], once[0])
    returned = measure(images, targets).E_block.tolist()
    assert last_rows(log, "E_block_after") == pytest.approx(returned, abs=1e-5)


def test_a_batch_that_lacks_a_class_is_sampled_again_whole():
    pipe, labels = gaussian_pipeline(8), iter([[0, 0], [0, 1], [1, 1]])
    sizes = batch_sizes(pipe.unet)
    target = ClassTarget([1, 1], lambda images: torch.tensor(next(labels)), 0.1)
    with constrain(pipe, target, tries=3) as log:
        pipe(2, seeded(), 1)
    assert sizes == [2, 2]
    assert log.rows[-1]["E_block_after"] == 0


def narrowed(name, **arguments):
    pipe = tiny.build(name)[0]
    return Invocation(pipe, pipe.__call__, (), arguments).narrowed([1, 2], 4)


def test_arguments_are_narrowed_only_where_their_meaning_is_known():
    pictures = [Image.new("RGB", (8, 8), (i, 0, 0)) for i in range(4)]
    given = {"prompt": ["a", "b"], "negative_prompt": ["c", "d"], "generator": generators(4)}
    assert narrowed("sd", **given, num_images_per_prompt=2, timesteps=[9, 1]) == {
        **given,
        "generator": given["generator"][1:3],
        "num_images_per_prompt": 1,
        "timesteps": [9, 1],
    }
    assert narrowed("sd_img2img", prompt=[*"abcd"], image=pictures) == {
        "prompt": ["b", "c"],
        "image": pictures[1:3],
    }
    assert narrowed("dit", class_labels=[5, 6, 7, 8]) == {"class_labels": [6, 7]}
    assert narrowed("sd", prompt=[*"abcd"], ip_adapter_image=[pictures]) is None
    assert narrowed("sd", prompt="a", num_images_per_prompt=4, extra={"x": torch.ones(8)}) is None
    assert narrowed("sd", prompt="a", generator=generators(4)) is None


@pytest.mark.parametrize("scale", [1, 14])
def test_given_noise_is_drawn_again_and_a_given_picture_is_kept(scale):
    noise = scale * torch.randn(2, 4, 16, 16, generator=seeded(5))
    new = with_new_noise({"latents": noise, "generator": generators(2)})["latents"]
    expected = torch.randn(1, 4, 16, 16, generator=seeded(1))
    assert torch.allclose(new[1:], scale * expected, rtol=0.05)
    drawn = noise / scale + 6 * (picture(16, channels=4) - 0.5)
    assert torch.equal(with_new_noise({"latents": drawn})["latents"], drawn)


def test_every_field_of_a_result_follows_its_image():
    whole = StableDiffusionPipelineOutput(np.zeros((3, 2)), [False, True, True])
    part = StableDiffusionPipelineOutput(np.ones((2, 2)), [True, False])
    for form in (lambda x: x, lambda x: x.to_tuple()):
        images, flags = replace_images(form(whole), form(part), {2: 1}, (3, 2))[:]
        assert (images[:, 0].tolist(), flags) == ([0, 0, 1], [False, True, False])
    assert replace_images(whole, part, {2: 1}, (3, 2)).images[2, 0] == 1


@pytest.mark.parametrize("tries", [0, 1.5, True, None])
def test_bad_tries(tries):
    with pytest.raises(ValueError, match="tries must be a whole number"):
        constrain(gaussian_pipeline(), WIDE, tries=tries).__enter__()
