"""Classes by name, and groups of them."""

import difflib
import re
from collections.abc import Iterable, Sequence
from numbers import Integral

import torch
from torch import Tensor

Label = int | str
Group = Label | Iterable[Label] | None  # None stands for all labels that no other group has


def _find(label: Label, names: Sequence[str]) -> list[int]:
    """A label is an index, a whole name, or one of the synonyms in a name like "sea, ocean"."""
    if isinstance(label, Integral) and 0 <= int(label) < len(names):
        return [int(label)]
    wanted, plain = str(label).strip().lower(), [name.strip().lower() for name in names]
    synonyms = [re.split(r"\s*[,;]\s*", name) for name in plain]
    found = [i for i, name in enumerate(plain) if name == wanted]
    if found := found or [i for i, own in enumerate(synonyms) if wanted in own]:
        return found
    close = difflib.get_close_matches(wanted, [word for own in synonyms for word in own])
    listed = ", ".join(map(repr, close or names[:12])) + ", ..." * (not close and len(names) > 12)
    raise ValueError(
        f"There is no class {label!r}. {'Did you mean' if close else 'Use one of'} {listed}"
        f"{'?' if close else '.'} A segmenter lists them all in its attribute names."
    )


def labels_in(group: Group) -> list[Label]:
    if isinstance(group, Iterable) and not isinstance(group, str):
        return [*group]
    return [] if group is None else [group]


def name_of(group: Group, names: Sequence[str]) -> str:
    own = (one if isinstance(one, str) else names[one] for one in labels_in(group))
    return ", ".join(own) or "other"


def group_labels(groups: Sequence[Group], names: Sequence[str]) -> Tensor:
    """The index of each name's group. Names in none go to the group None, or else to a last one."""
    rest = [j for j, group in enumerate(groups) if group is None]
    found: dict[int, int] = {}
    for j, group in enumerate(groups):
        for i in (i for label in labels_in(group) for i in _find(label, names)):
            if found.setdefault(i, j) != j:
                raise ValueError(f"The class {names[i]!r} is named twice. Name each class once.")
    if len(rest) > 1 or not groups:
        raise ValueError("Give at least one group, and make one of them None at most.")
    other = rest[0] if rest else len(groups)
    return torch.tensor([found.get(i, other) for i in range(len(names))])
