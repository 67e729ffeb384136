"""The pictures in what a pipeline returns, whatever their type, range and axes."""

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import BlockTarget, constrain, measure
from diffusers_vdelta._diffusers.returned import find_pictures
from tests.diffusers.pipelines.painter import painter
from tests.support import picture, seeded

TARGET = BlockTarget.from_image(0.6 * picture(seed=3) + 0.4 * picture(seed=4), delta=0.002)


def with_alpha(images):
    alpha = Image.new("L", images[0].size, 255)
    alpha.paste(0, (0, 0, 1, 1))
    return [Image.merge("RGBA", (*image.split(), alpha)) for image in images]


FORMS = {
    "signed": ("pt", lambda x: 2 * x - 1, lambda x: x / 2 + 0.5),
    "one image": ("pil", lambda x: x[0], lambda x: [x]),
    "bytes": ("np", lambda x: (255 * x).round().astype(np.uint8), lambda x: x),
    "larger": ("pil", lambda x: [x[0].resize((96, 64))], lambda x: x),
    "transparent": ("pil", with_alpha, lambda x: x),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_range_size_and_type_stay_the_pipelines_own(form):
    output_type, finish, undo = FORMS[form]
    pipe = painter(finish=finish)
    stock = pipe(output_type=output_type).images
    with constrain(pipe, TARGET):
        images = pipe(output_type=output_type).images
    assert measure(undo(images), TARGET).in_band.all()
    ours, theirs = np.asarray(images), np.asarray(stock)
    assert (type(images), ours.shape, ours.dtype) == (type(stock), theirs.shape, theirs.dtype)
    assert (ours.min() < 0) == (form == "signed")
    if form == "transparent":
        assert ours[0, 0, 0, 3] < 64
        assert ours[0, 1:, :, 3].min() == 255


CLIPS = torch.rand(2, 5, 3, 8, 12, generator=seeded())
LAST = CLIPS.movedim(2, -1).numpy()


@pytest.mark.parametrize(
    "output",
    [CLIPS, CLIPS.transpose(1, 2), LAST, list(CLIPS), list(LAST), [list(clip) for clip in CLIPS]],
    ids=["tensor", "channels first", "array", "tensors", "arrays", "lists"],
)
def test_clips_are_read_in_any_form_and_given_back_in_it(output):
    returned = find_pictures(output)
    assert torch.equal(torch.cat([*returned.shown()]), CLIPS.flatten(0, 1))
    restored = returned.restore(returned.pictures)
    assert (type(restored), type(restored[0])) == (type(output), type(output[0]))
    assert np.array_equal(restored, output)
