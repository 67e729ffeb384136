import pytest
import torch
from PIL import Image
from torch.nn.functional import one_hot

from diffusers_vdelta import Segmenter
from tests.support import picture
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


def test_the_whole_picture_counts_where_the_processor_would_crop():
    model, seen = models.build(models.mobilevit)[0], []
    model.register_forward_pre_hook(lambda _, __, given: seen.append(given), with_kwargs=True)
    cropping = models.processor("MobileViT", size={"shortest_edge": 40}, crop_size=models.SQUARE)
    x = torch.zeros(1, 3, 32, 64)
    x[:, 0, :, :4] = 1
    Segmenter(model, processor=cropping)(x)
    assert seen[0]["pixel_values"][0, :, 0, 0].tolist() == pytest.approx([0, 0, 1], abs=1e-5)  # BGR


@pytest.mark.parametrize("family", [models.segformer, models.mask2former])
def test_it_loads_by_name(family, tmp_path):
    model, processor = models.build(family)
    model.save_pretrained(tmp_path)
    processor.save_pretrained(tmp_path)
    assert torch.equal(Segmenter(tmp_path)(X), Segmenter(model, processor=processor)(X))


def test_a_model_without_a_processor_gets_its_familys():
    model, processor = models.build(models.beit)
    assert torch.equal(Segmenter(model)(X), Segmenter(model, processor=processor)(X))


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


def test_another_kind_of_model_is_refused():
    with pytest.raises(TypeError, match="AutoModelForSemanticSegmentation"):
        Segmenter(models.dino())
