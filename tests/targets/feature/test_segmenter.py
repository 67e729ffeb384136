import pickle

import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from torch.nn.functional import one_hot

from diffusers_vdelta import LearnedSegments, Segmenter, VDeltaWarning
from tests.support import FIXTURES, picture
from tests.targets.feature import models

X = (255 * torch.cat([picture(40, 56), picture(40, 56, seed=1)])).round() / 255
PICTURES = [Image.fromarray((255 * x).round().byte().permute(1, 2, 0).numpy()) for x in X]


@pytest.mark.parametrize("family", models.FAMILIES, ids=lambda family: family.__name__)
def test_it_agrees_with_the_processor_and_has_a_gradient(family):
    model, processor = models.build(family)
    seen = []
    model.register_forward_hook(
        lambda _, __, given, found: seen.append((given, found)), with_kwargs=True
    )
    x = X.clone().requires_grad_()
    shares = Segmenter(model, processor=processor)(x)
    ((given, found),) = seen
    expected = processor(images=PICTURES, return_tensors="pt")["pixel_values"]
    assert (given["pixel_values"] - expected).abs().max() < 0.02  # Pillow rounds to 8 bits
    maps = processor.post_process_semantic_segmentation(found, [(40, 56)] * 2)
    assert torch.allclose(shares, one_hot(torch.stack(maps), 4).float().mean((1, 2)), atol=0.02)
    (gradient,) = torch.autograd.grad(shares[0, 0], x)
    assert gradient[0].any()
    assert not gradient[1].any()
    assert all(module.training for module in model.modules())
    assert all(p.requires_grad and p.grad is None for p in model.parameters())


@pytest.mark.parametrize("family", [models.segformer, models.mask2former])
def test_it_loads_by_name(family, tmp_path):
    model, processor = models.build(family)
    model.save_pretrained(tmp_path)
    processor.save_pretrained(tmp_path)
    assert torch.equal(Segmenter(tmp_path)(X), Segmenter(model, processor=processor)(X))


def test_a_model_without_a_processor_gets_its_familys():
    model, processor = models.build(models.beit)
    assert torch.equal(Segmenter(model)(X), Segmenter(model, processor=processor)(X))


def test_another_kind_of_model_is_refused():
    with pytest.raises(TypeError, match="AutoModelForSemanticSegmentation"):
        Segmenter(models.dino())


def flag(red):
    """Blue, with that share of red on the left."""
    x = torch.zeros(1, 3, 64, 64)
    x[:, 0, :, : round(64 * red)], x[:, 2, :, round(64 * red) :] = 1, 1
    return x


@pytest.fixture(scope="module")
def segments():
    return LearnedSegments.fit([flag(0.25), flag(0.5)], 2, models.dino())


def test_clusters_are_found_without_labels_and_the_largest_is_first(segments):
    shares = segments(torch.cat([flag(0.125), flag(0.75)]))
    assert shares.flatten().tolist() == pytest.approx([0.875, 0.125, 0.25, 0.75], abs=0.02)
    assert segments.segment(flag(0.5)[..., :32, :])[0, 0, [0, -1]].tolist() == [1, 0]


def test_fitting_leaves_the_global_generator_alone():
    model, state = models.dino(), torch.get_rng_state()
    LearnedSegments.fit(flag(0.5), 2, model)
    assert torch.equal(torch.get_rng_state(), state)


def test_saving(tmp_path):
    models.dino().save_pretrained(tmp_path / "model")
    segments = LearnedSegments.fit(flag(0.25), 3, tmp_path / "model")
    segments.save(tmp_path / "segments.safetensors")
    loaded, gradients = LearnedSegments.load(tmp_path / "segments.safetensors"), []
    for one in (segments, loaded):
        x = flag(0.6).requires_grad_()
        gradients += torch.autograd.grad(one(x)[0, 0], x)
    assert torch.equal(*gradients)
    assert torch.equal(loaded(flag(0.6)), segments(flag(0.6)))


def test_saved_segments_notice_another_model_but_not_another_dtype(segments, tmp_path):
    segments.save(path := tmp_path / "segments.safetensors")
    half = LearnedSegments.load(path, models.dino().half())
    assert half(flag(0.75)).tolist() == segments(flag(0.75)).tolist()
    for _ in range(2):  # saving them again does not make the other model theirs
        with pytest.warns(VDeltaWarning, match="fitted on another model.*fit them again"):
            LearnedSegments.load(path, models.dino(seed=1)).save(path)


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_opens(version):
    path = FIXTURES / f"segments_v{version}.safetensors"
    # The model is stored too, since one seed gives other weights in another transformers.
    assert LearnedSegments.load(path, FIXTURES / "segments_v2_model").names == ("0", "1")
    with pytest.raises(ValueError, match="Pass it as model="):
        LearnedSegments.load(path)


def test_bad_input(tmp_path):
    save_file({"x": torch.zeros(1)}, tmp_path / "other")
    (tmp_path / "cut").write_bytes((FIXTURES / "segments_v1.safetensors").read_bytes()[:-4])
    for name in ("other", "cut"):
        with pytest.raises(ValueError, match="Cannot load segments"):
            LearnedSegments.load(tmp_path / name)
    with pytest.raises(ValueError, match="count must be"):
        LearnedSegments.fit(flag(0.5), 1, models.dino())
    with pytest.raises(ValueError, match="Pass more images"):
        LearnedSegments.fit([], 2, models.dino())


@pytest.mark.parametrize(
    ("module", "name"),
    [("learned", "LearnedSegments"), ("colours", "ColourModel"), ("processor", "Preprocess")],
)
def test_earlier_pickles_find_their_classes(module, name):
    reference = f"cdiffusers_vdelta._targets.feature.{module}\n{name}\n."
    assert pickle.loads(reference.encode()).__name__ == name
