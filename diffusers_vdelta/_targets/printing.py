"""The pieces of a short `repr`."""

import hashlib
import json

import numpy as np
from torch import Tensor

_NUMBERS, _LETTERS = 4, 60  # the most that are shown of one value


def brief(value: object) -> str:
    """Numbers to three figures, and only the start of a long value."""
    if isinstance(value, Tensor | np.ndarray):
        numbers = value.flatten().tolist()
        if value.ndim == 0:
            return brief(numbers[0])
        shown = [*map(brief, numbers[:_NUMBERS]), *["..."] * (len(numbers) > _NUMBERS)]
        return f"[{', '.join(shown)}]"
    text = f"{value:.3g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= _LETTERS else f"{text[:_LETTERS]}..."


def rounded_json(value: object) -> bytes:
    """Without the last digits of its numbers, which depend on the order of summation."""
    rounded = json.loads(json.dumps(value, default=repr), parse_float=lambda x: f"{float(x):.4g}")
    return json.dumps(rounded).encode()


def fingerprint(value: object) -> str:
    """Six letters that are the same in any process, and in any order of a dict's keys."""
    text = json.dumps(json.loads(rounded_json(value)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:6]
