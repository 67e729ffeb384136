import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from diffusers_vdelta import LearnedSegments, Segmenter
from tests.targets.feature import models
from tests.targets.feature.test_segmenter import X, flag


def test_the_whole_picture_counts_where_the_processor_would_crop():
    model, seen = models.build(models.mobilevit)[0], []
    model.register_forward_pre_hook(lambda _, __, given: seen.append(given), with_kwargs=True)
    cropping = models.processor("MobileViT", size={"shortest_edge": 40}, crop_size=models.SQUARE)
    x = torch.zeros(1, 3, 32, 64)
    x[:, 0, :, :4] = 1
    Segmenter(model, processor=cropping)(x)
    assert seen[0]["pixel_values"][0, :, 0, 0].tolist() == pytest.approx([0, 0, 1], abs=1e-5)  # BGR


def test_groups():
    model, processor = models.build()
    sky, sea, lake, tree = Segmenter(model, processor=processor)(X).T
    named = Segmenter(model, {"water": ["ocean", "Lake"], "air": 0}, processor=processor)
    assert named.names == ("water", "air", "other")
    assert torch.allclose(named(X).T, torch.stack([sea + lake, sky, tree]))
    assert torch.allclose(one_hot(named.segment(X), 3).float().mean((1, 2)), named(X))
    listed = Segmenter(model, [None, ["sky", "tree"]], processor=processor)
    assert listed.names == ("other", "sky, tree")
    assert torch.allclose(listed(X)[:, 1], sky + tree)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["skye"], "no class 'skye'. Did you mean 'sky'"),
        (["sea", "ocean"], "named twice"),
        ([9], "no class 9"),
    ],
)
def test_bad_groups(groups, message):
    model, processor = models.build()
    with pytest.raises(ValueError, match=message):
        Segmenter(model, groups, processor=processor)


def test_it_draws_each_segment_in_its_own_tint():
    segments = LearnedSegments.fit([flag(0.25), flag(0.5)], 2, models.dino())
    drawn = np.array(segments.draw(flag(0.5)))
    assert drawn.shape == (384, 384, 3)
    orange, blue = np.array([255, 127, 14]), np.array([31, 119, 180])
    assert drawn[-1, 0] == pytest.approx(0.55 * np.array([255, 0, 0]) + 0.45 * orange, abs=1)
    assert drawn[-1, -1] == pytest.approx(0.55 * np.array([0, 0, 255]) + 0.45 * blue, abs=1)
