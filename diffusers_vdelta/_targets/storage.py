"""A target as a value: it is frozen, and is saved, compared and printed by what it holds."""

import hashlib
import inspect
import json
from abc import ABCMeta
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._files.writing import PathLike, write_text

Fields = dict[str, Any]  # a JSON object
Kind = TypeVar("Kind", bound="Value")

_NUMBERS, _LETTERS = 4, 60  # the most that a `repr` shows of one attribute


class _Frozen(ABCMeta):
    """Freezes each target once its constructor has returned."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        # Outside inference mode, so that its tensors can take part in a gradient.
        has_grad = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(has_grad):
            target = super().__call__(*args, **kwargs)
        return target._freeze()

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's own, which `__call__` would hide from `help`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=[*signature.parameters.values()][1:])


class Value(metaclass=_Frozen):
    """It cannot change after its constructor, and equals any other with the same `to_fields`."""

    def to_fields(self) -> Fields:
        """What `save` writes. By default, the attributes that the constructor has set."""
        fields = {}
        for name, value in self._attributes.items():
            try:
                fields[name] = _encode(value)
            except ValueError as error:
                raise ValueError(
                    f"A {type(self).__name__} cannot be saved: {error}, which is in its attribute "
                    f"{name}. Keep numbers, strings and tensors only, or define to_fields and "
                    "from_fields."
                ) from error
        return {"attributes": fields}

    @classmethod
    def from_fields(cls: type[Kind], data: Fields) -> Kind:
        """The inverse of `to_fields`. `data` also has the "version" that wrote it."""
        check_fields(data, ["attributes"])
        if not isinstance(data["attributes"], dict):
            raise ValueError('"attributes" must be an object.')
        return restore(cls, {name: _decode(v) for name, v in data["attributes"].items()})

    def _freeze(self: Kind) -> Kind:
        own = vars(self)
        for name, value in own.items():
            if isinstance(value, Tensor) and value.is_inference():
                with torch.inference_mode(False):
                    own[name] = value.clone()
        own["_names"] = tuple(own)
        return self

    @property
    def _attributes(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in vars(self).get("_names", vars(self))}

    def _identity(self) -> Hashable:
        if "_key" not in vars(self):
            try:
                state = without_thumbnails(self.to_fields())
            except ValueError:
                state = self._attributes
            vars(self)["_key"] = comparable(state)
        return vars(self)["_key"]

    def __setattr__(self, name: str, value: object) -> None:
        if "_names" in vars(self) and not name.startswith("_"):
            raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one.")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return type(other) is type(self) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self: Kind, memo: object) -> Kind:
        return self

    def _printed(self, shown: Mapping[str, object]) -> str:
        """What is `shown` is cut short, so an id of the whole tells apart those that look alike."""
        try:
            whole = without_thumbnails(self.to_fields())
        except ValueError:
            whole = {k: repr(comparable(v)) for k, v in self._attributes.items()}
        fields = "".join(f"{name}={brief(value)}, " for name, value in shown.items())
        return f"{type(self).__name__}({fields}id={_fingerprint(whole)})"

    def __repr__(self) -> str:
        return self._printed({k: v for k, v in self._attributes.items() if not k.startswith("_")})


def restore(kind: type[Kind], attributes: dict[str, object]) -> Kind:
    """One with these attributes, made without its constructor."""
    value = object.__new__(kind)
    vars(value).update(attributes)
    return value._freeze()


# JSON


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


def _encode(value: object) -> object:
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
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode([*value])}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    raise ValueError(f"JSON cannot hold a {type(value).__name__}")


def _decode(value: object) -> object:
    match value:
        case {"tensor": values, "dtype": str(name)} if type(vars(torch).get(name)) is torch.dtype:
            return torch.tensor(values, dtype=getattr(torch, name))
        case {"array": values, "dtype": str(name)} if np.dtype(name).kind in "biuf":
            return np.array(values, name)
        case {"tuple": list(items)}:
            return tuple(map(_decode, items))
        case {"dict": list(pairs)}:
            return {_decode(key): _decode(item) for key, item in pairs}
        case dict():
            raise ValueError(f"{value!r:.60} is no tensor, array, tuple or dict.")
        case list():
            return [_decode(item) for item in value]
    return value


# Comparing and printing


def comparable(value: object) -> Hashable:
    """`value` in a form that `==` and `hash` take. What has no such form stands for itself."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return frozenset((key, comparable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(comparable, value))
    return value if isinstance(value, Hashable) else id(value)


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


def _fingerprint(value: object) -> str:
    """Six letters that are the same in any process, and in any order of a dict's keys."""
    text = json.dumps(json.loads(rounded_json(value)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:6]
