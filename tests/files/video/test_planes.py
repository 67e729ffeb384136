"""Conversions between planes and RGB, and the lookup of colours."""

import av
import numpy as np
import pytest
import torch

from diffusers_vdelta._files.formats import decode_frame
from diffusers_vdelta._files.video.planes import ColourLookup
from tests.files.clips import (
    write_video,
)


def test_ten_bits_reach_white_and_black(tmp_path):
    frames = [np.full((16, 16, 3), level, np.uint8) for level in (0, 255)]
    path = write_video(tmp_path / "a.mkv", frames, "ffv1", pix_fmt="yuv420p10le")
    assert (decode_frame(path, 0).max(), decode_frame(path, -1).min()) == (0, 65535)


@pytest.mark.parametrize("width", [7, 10, 33])
def test_a_lookup_table_reads_nothing_past_the_end_of_a_row(width):
    lookup, x = ColourLookup(5, width), torch.rand(1, 3, 5, width)
    for _ in range(8):
        for stale in [av.VideoFrame(width, 5, "gbrpf32le") for _ in range(4)]:
            for plane in stale.planes:
                np.frombuffer(plane, "<f4")[:] = np.nan  # new frames will reuse this memory
        assert torch.allclose(lookup.apply(torch.square, x), x.square(), atol=1e-3)


@pytest.mark.parametrize(("surveyed", "error"), [(100, 2e-4), (1, 2e-3)])
def test_a_lookup_table_applies_its_map(surveyed, error, monkeypatch):
    def change(x):
        return x[:, [1, 2, 0]] ** 2

    monkeypatch.setattr("diffusers_vdelta._files.video.planes._SURVEYED", surveyed)
    lookup = ColourLookup(5, 7)
    for x in torch.rand(2, 1, 3, 5, 7, generator=torch.Generator().manual_seed(0)):
        assert torch.allclose(lookup.apply(change, x), change(x), atol=error)
