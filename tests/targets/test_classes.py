import pickle

import matplotlib.cbook
import numpy as np
import pytest
import torch
import transformers as tf
from huggingface_hub import try_to_load_from_cache
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from diffusers_vdelta import ClassTarget, ImageClassifier, class_weights, optimal_masses, resample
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


def test_resnet_50_with_label_groups(monkeypatch):
    """The photograph is matplotlib's sample of Grace Hopper in uniform (US Navy, public domain)."""
    files = ("config.json", "preprocessor_config.json", "model.safetensors")
    if not all(isinstance(try_to_load_from_cache("microsoft/resnet-50", f), str) for f in files):
        pytest.skip("microsoft/resnet-50 is not in the Hub's cache, and tests use no network")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        portrait = Image.open(file).resize((224, 224))
    images = to_tensor([portrait, Image.new("RGB", (224, 224), "skyblue")])
    groups = [["military uniform", "bow tie", "suit", 667], None]
    classify = ImageClassifier("microsoft/resnet-50", groups)
    assert classify(images).tolist() == [0, 1]
    assert classify(images.mean(1, keepdim=True)).tolist() == [0, 1]


def test_a_saved_classifier_with_label_groups(tmp_path):
    """The likeliest label loses to a group whose labels add up to more."""
    names = dict(enumerate(["tabby, tabby cat", "tiger cat", "dog"]))
    config = tf.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], id2label=names)
    model = tf.ResNetForImageClassification(config)
    model.classifier[1].weight.data.zero_()
    model.classifier[1].bias.data = torch.tensor([0.3, 0.3, 0.4]).log()
    model.save_pretrained(tmp_path)
    tf.ConvNextImageProcessor(size={"shortest_edge": 16}).save_pretrained(tmp_path)
    classify = ImageClassifier(tmp_path, [None, ["tabby cat", 1]], batch_size=2)
    assert classify(torch.rand(3, 1, 16, 16)).tolist() == [1, 1, 1]
    assert ImageClassifier(classify._model)(torch.rand(1, 3, 16, 16)).tolist() == [2]
    for groups, cause in (([["unicorn"], None], "no label 'unicorn'"), ([[1], [1, 2]], "overlap")):
        with pytest.raises(ValueError, match=cause):
            ImageClassifier(classify._model, groups)


def test_earlier_pickles_find_their_classes():
    for module, kind in (("target", ClassTarget), ("classifier", ImageClassifier)):
        reference = f"cdiffusers_vdelta._targets.classes.{module}\n{kind.__name__}\n."
        assert pickle.loads(reference.encode()) is kind
