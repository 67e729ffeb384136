"""Targets as text: their JSON, and their short `repr`."""

import hashlib
import json
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._files.writing import PathLike, write_text

# Targets as JSON: the file, and the values that the default `Target.to_fields` can hold.


Fields = dict[str, Any]  # a JSON object


def write(path: PathLike, data: Fields) -> None:
    """One field on each line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def is_json(path: PathLike) -> bool:
    """Whether the file starts like a saved target, whatever its name."""
    with Path(path).open("rb") as file:
        start = file.read(256)
    return start.decode(json.detect_encoding(start), "ignore").lstrip().startswith("{")


def check_fields(data: Fields, names: Collection[str]) -> None:
    """That a saved target has these fields and no others, beside its format and version."""
    given = data.keys() - {"format", "version"}
    faults = [f'"{name}" is missing' for name in sorted({*names} - given)]
    faults += [f'"{name}" is unknown' for name in sorted(given - {*names})]
    if faults:
        raise ValueError(f"the field {', and '.join(faults)}.")


def without_thumbnails(data: Any) -> Any:
    """A saved form with only its bands. A thumbnail helps to reach one, and does not change it."""
    if isinstance(data, list):
        return [*map(without_thumbnails, data)]
    if not isinstance(data, dict):
        return data
    kept = {key: without_thumbnails(value) for key, value in data.items() if key != "thumbnail"}
    return kept | {"version": 1} if "thumbnail" in data else kept


def encode(value: object) -> object:
    """`value` as JSON. What JSON lacks becomes an object whose keys name the type."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Tensor):
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode([*value])}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    raise ValueError(f"JSON cannot hold a {type(value).__name__}")


def decode(value: object) -> object:
    match value:
        case {"tensor": values, "dtype": str(name)} if type(vars(torch).get(name)) is torch.dtype:
            return torch.tensor(values, dtype=getattr(torch, name))
        case {"array": values, "dtype": str(name)} if np.dtype(name).kind in "biuf":
            return np.array(values, name)
        case {"tuple": list(items)}:
            return tuple(map(decode, items))
        case {"dict": list(pairs)}:
            return {decode(key): decode(item) for key, item in pairs}
        case dict():
            raise ValueError(f"{value!r:.60} is no tensor, array, tuple or dict.")
        case list():
            return [decode(item) for item in value]
    return value


def comparable(value: object) -> Hashable:
    """`value` in a form that `==` and `hash` take. What has no such form stands for itself."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return frozenset((key, comparable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(comparable, value))
    return value if isinstance(value, Hashable) else id(value)


# The pieces of a short `repr`.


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
