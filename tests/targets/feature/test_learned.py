import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from diffusers_vdelta import LearnedSegments, VDeltaWarning
from tests.support import FIXTURES
from tests.targets.feature import models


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


def test_it_draws_each_segment_in_its_own_tint(segments):
    drawn = np.array(segments.draw(flag(0.5)))
    assert drawn.shape == (384, 384, 3)
    orange, blue = np.array([255, 127, 14]), np.array([31, 119, 180])
    assert drawn[-1, 0] == pytest.approx(0.55 * np.array([255, 0, 0]) + 0.45 * orange, abs=1)
    assert drawn[-1, -1] == pytest.approx(0.55 * np.array([0, 0, 255]) + 0.45 * blue, abs=1)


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
