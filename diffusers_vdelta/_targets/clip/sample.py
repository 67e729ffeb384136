"""The same few pixels of every frame, on which the correction of a clip is fitted."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._device import upload
from ..frames import Clip, Store, spread_pixels

SAMPLE_PIXELS = 1 << 14
_IN_MEMORY = 1 << 22  # bytes
_WHITE = 65535  # of the sample, which is kept in 16 bits


def pixels_of(like: Tensor, seed: int = 0) -> Tensor:
    return spread_pixels(like.shape[2], like.shape[3], SAMPLE_PIXELS, seed)


@contextmanager
def sample_of(
    frames: Iterable[Tensor], like: Tensor, store: Store | None, folder: Path | None
) -> Iterator[Clip]:
    """From the `pixels_of` frames that are `like` that one, a few at a time.

    They wait in a temporary file in `folder`, if any, so that memory does not grow with the clip.
    """
    shape = (like.shape[1], *pixels_of(like).shape)
    size = 2 * int(np.prod(shape))
    most, place = (_IN_MEMORY, str(folder)) if folder else (0, None)
    with tempfile.SpooledTemporaryFile(most, dir=place) as file:
        for x in frames:
            file.write(np.rint(x.cpu().numpy().clip(0, 1) * _WHITE).astype(np.uint16).tobytes())
        length = file.tell() // size

        def read(part: slice) -> Tensor:
            file.seek(part.start * size)
            values = np.frombuffer(file.read((part.stop - part.start) * size), np.uint16)
            return upload(torch.from_numpy(values / np.float32(_WHITE)).view(-1, *shape), like)

        yield Clip(length, like.new_zeros(()).expand(1, *shape), read, store, is_sample=True)
