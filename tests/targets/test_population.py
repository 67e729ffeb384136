import matplotlib.cbook
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from diffusers_vdelta import ImageClassifier, class_weights, optimal_masses, resample
from tests.support import seeded, to_tensor


@given(st.lists(st.tuples(st.integers(1, 60), st.integers(0, 9)), min_size=1, max_size=6))
def test_weights_and_whole_counts_lie_in_the_band(classes):
    counts, w_ref = np.array(classes).T + np.array([[0], [1e-3]])
    counts, w_ref = counts.astype(int), w_ref / w_ref.sum()
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))
    n, delta = len(labels), 1 / len(labels)
    w_star = optimal_masses(counts, w_ref, delta)
    np.testing.assert_allclose(np.bincount(labels, class_weights(labels, w_ref, delta)) / n, w_star)

    index = resample(labels, w_ref, delta, seeded())
    after = np.bincount(labels[index], minlength=len(counts))
    assert len(index) == n
    assert np.abs(after / n - w_ref).max() <= delta + 1e-9
    assert (index != np.arange(n)).sum() == np.maximum(after - counts, 0).sum()


def test_counts_on_the_edge_of_the_band_are_left_alone():
    labels = torch.tensor([0] * 47 + [1] * 33 + [2] * 20)
    assert torch.equal(resample(labels, [0.5, 0.3, 0.2], 0.03), torch.arange(100))


@pytest.mark.parametrize(
    ("function", "labels", "cause"),
    [
        (resample, [0, 1, 2, 0, 0, 1, 2], "a batch of 10"),
        (resample, [0, 1] * 5, "Class 2 has no sample among 10.*about 36"),
        (class_weights, [0, 1], "Class 2 has no sample"),
        (class_weights, [0, 3], "from 0 to 2"),
        (resample, [0.5, 1.0], "whole numbers"),
    ],
)
def test_bad_input(function, labels, cause):
    with pytest.raises(ValueError, match=cause):
        function(labels, [0.5, 0.3, 0.2], 0.03)


def test_resnet_50_with_label_groups():
    """The photograph is matplotlib's sample of Grace Hopper in uniform (US Navy, public domain)."""
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        portrait = Image.open(file).resize((224, 224))
    images = to_tensor([portrait, Image.new("RGB", (224, 224), "skyblue")])
    groups = [["military uniform", "bow tie", "suit", 667], None]
    classify = ImageClassifier("microsoft/resnet-50", groups)
    assert classify(images).tolist() == [0, 1]
    assert classify(images.mean(1, keepdim=True)).tolist() == [0, 1]
    for groups, cause in (([["unicorn"], None], "no label 'unicorn'"), ([[1], [1, 2]], "overlap")):
        with pytest.raises(ValueError, match=cause):
            ImageClassifier(classify._model, groups)
