"""What kinds of target share that are wholly described by their saved form."""

import json
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, TypeVar

from .._io.files import PathLike, write_text
from .checks import check_version
from .target import Target

Kind = TypeVar("Kind", bound="StoredTarget")


class StoredTarget(Target):
    __slots__ = ()
    _FORMAT: ClassVar[str]
    _FIELDS: ClassVar[set[str]]
    _VERSION: ClassVar[int] = 1

    @abstractmethod
    def _to_fields(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_fields(cls: type[Kind], data: dict[str, Any]) -> Kind: ...

    @property
    def _group(self) -> Hashable:
        """Targets of one class can be bound together if this is equal."""
        return None

    def _for_length(self, frames: int | None) -> Target:
        """The target to bind, for clips that will be returned with so many frames."""
        return self

    def _to_dict(self) -> dict[str, Any]:
        return {"format": self._FORMAT, "version": self._VERSION, **self._to_fields()}

    @classmethod
    def _from_dict(cls: type[Kind], data: dict[str, Any]) -> Kind:
        check_version(data.get("version"), cls._VERSION)
        given = data.keys() - {"format", "version"}
        faults = [f'"{name}" is missing' for name in sorted(cls._FIELDS - given)]
        faults += [f'"{name}" is unknown' for name in sorted(given - cls._FIELDS)]
        if faults:
            raise ValueError(f"the field {', and '.join(faults)}.")
        return cls._from_fields(data)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        lines = (f'  "{key}": {json.dumps(value)}' for key, value in self._to_dict().items())
        write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")

    @classmethod
    def load(cls: type[Kind], path: PathLike) -> Kind:
        """Read what `save` wrote."""
        from .kinds import load_as  # which imports every kind

        return load_as(cls, path)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_dict, (self._to_dict(),)

    def __deepcopy__(self: Kind, memo: Any) -> Kind:
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredTarget) and self._to_dict() == other._to_dict()

    def __hash__(self) -> int:
        return hash(json.dumps(self._to_dict()))
