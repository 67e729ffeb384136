import copy
import io
import json
import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from diffusers_vdelta import (
    BlockTarget,
)
from tests.support import (
    FIXTURES,
    picture,
)

MASK = np.tri(8, dtype=int) * 5


def version_2():
    colours = torch.arange(1, 13).view(3, 2, 2).repeat_interleave(2, 1).repeat_interleave(3, 2) / 16
    mask = np.tri(4, 6, -1, dtype=bool)
    return BlockTarget.from_image(colours[None], (2, 2), "10%", "each", 0.02, ignore=mask)


def test_version_2_opens_and_is_written_only_when_needed(tmp_path):
    target = version_2()
    assert BlockTarget.load(FIXTURES / "target_v2.json") == target
    assert pickle.loads(pickle.dumps(target)) == target
    plain = BlockTarget.from_image(picture(), delta="10%", tones=(0.1, 0.7), crop=1.2)
    for version, one in enumerate((plain, target), 1):
        one.save(path := tmp_path / "target.txt")
        assert json.loads(path.read_text())["version"] == version
        assert BlockTarget.load(path) == one


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ignore": {"size": [4, 6], "runs": [5]}}, "fill it"),
        ({"ignore": None}, '"ignore"'),
        ({"measured": [1, 0, 0, 0]}, '"measured"'),
        ({"exposure": 5}, "from 0 to 1"),
        ({"version": 1}, '"ignore" is unknown'),
    ],
)
def test_a_bad_file_of_version_2_is_refused(change, cause, tmp_path):
    data = json.loads((FIXTURES / "target_v2.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(data | change))
    with pytest.raises(ValueError, match=cause):
        BlockTarget.load(tmp_path / "bad.json")


def test_a_spreadsheet_is_a_target(tmp_path):
    (path := tmp_path / "grid.tsv").write_text("1\t2\n3\t4\n")
    expected = BlockTarget.from_masses([[1, 2], [3, 4]])
    assert BlockTarget.from_masses(path) == BlockTarget.load(str(path)) == expected


def test_a_target_draws_itself(tmp_path):
    figure = BlockTarget.from_masses([[1, 3]], brightness=0.4).plot(tmp_path / "target.png")
    np.testing.assert_allclose(figure.axes[0].images[0].get_array()[0, :, 0], [0.2, 0.6])
    assert Image.open(tmp_path / "target.png").format == "PNG"
    assert Image.open(io.BytesIO(version_2()._repr_png_())).format == "PNG"


def test_is_immutable():
    grid = torch.ones(2, 2, dtype=torch.float64)
    target = BlockTarget.from_masses(grid)
    grid[0, 0] = target.w_ref[1, 1] = 9
    assert target.w_ref.tolist() == [[0.25, 0.25], [0.25, 0.25]]
    with pytest.raises(AttributeError, match="immutable"):
        target.delta = 1


@pytest.mark.parametrize(
    "target",
    [
        BlockTarget.from_image(picture(), (3, 2), channels="each", exposure="free"),
        BlockTarget.from_masses({0: 3, 5: 7}, {5: np.inf}, blocks=MASK, brightness=0.3),
        BlockTarget.from_latents(8 * picture(channels=4) - 2, delta=0),
    ],
)
def test_round_trips(target, tmp_path):
    target.save(tmp_path / "target.json")
    loaded = BlockTarget.load(tmp_path / "target.json")
    assert loaded == pickle.loads(pickle.dumps(target)) == copy.deepcopy(target) == target
    assert hash(loaded) == hash(target)
    assert torch.equal(loaded.w_ref, target.w_ref)
    assert loaded != BlockTarget.from_masses([[1, 2]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_opens_however_it_was_saved(encoding, tmp_path):
    text = (FIXTURES / "target_v1.json").read_text().replace("\n", "\r\n")
    (tmp_path / "t.json").write_bytes(text.encode(encoding))
    assert BlockTarget.load(tmp_path / "t.json") == BlockTarget.from_masses([[1, 2], [3, 4]], 0.01)


def test_version_1_regions_open():
    target = BlockTarget.load(FIXTURES / "regions_v1.json")
    assert target == BlockTarget.from_masses([3, 7], [1, 0.01], blocks=MASK, brightness=0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (None, "truncated"),
        ({"version": 4}, "version 4.*Upgrade"),
        ({"format": "other"}, "no kind of target"),
        ({"detla": 1}, '"detla" is unknown'),
        ({"delta": "small"}, '"delta" must be numbers'),
        ({"delta": -1}, "negative"),
        ({"w_ref": [[1, 1, 1, 1]]}, "sum to one"),
        ({"w_ref": [[1]]}, "4 shares"),
        ({"level": [2]}, '"level"'),
        ({"blocks": [2, "2"]}, '"blocks"'),
        ({"blocks": [10**6, 10**6]}, "limit"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(change, cause, tmp_path):
    text = (FIXTURES / "target_v1.json").read_text()
    (tmp_path / "bad.json").write_text(
        json.dumps(json.loads(text) | change) if change else text[:60]
    )
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        BlockTarget.load(tmp_path / "bad.json")
