"""`Segmenter`: a transformers model for semantic segmentation, with its classes in named groups."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._device import full_precision
from ..._files.images import ImageLike
from ..._files.writing import PathLike
from .segments import (
    COUNTED_SIDE,
    ColourModel,
    Network,
    Preprocess,
    Segments,
    Size,
    batches,
    cells_of,
    resize,
    saved_processor,
    within,
)

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedModel

Label = int | str
Group = Label | Iterable[Label] | None  # None stands for all labels that no other group has

_BY_QUERY = ("maskformer", "mask2former")  # they predict masks, and a class for each
# Models that use another's processor.
_BORROWED = {"UperNet": "Segformer", "Data2VecVision": "Beit", "MobileViTV2": "MobileViT"}
_FIXED_SIZE = ("Beit", "DPT")  # their position embeddings are made for config.image_size


class Segmenter(Segments):
    """Maps images (N, C, H, W) in [0, 1] to the share of each that every class covers, (N, m).

    Args:
        model: a Hub id, a folder, or a loaded model, such as SegFormer, UperNet, DPT, BEiT,
            MobileViT, MobileNetV2, MaskFormer or Mask2Former. A loaded one is left as it is.
        groups: merges classes, as `{"water": ["sea", "lake"], "sky": "sky"}` or as a list of such
            groups. A label is an id, a name, or one of a name's synonyms. The labels that are left
            over form the group None, or else a last group, "other".
        processor: the image processor, if it is not stored with the model.
        examples: pictures like those that you will generate, such as a few dozen of the pipeline's
            own. Steering then goes by the colours that the classes have in them, which moves the
            layout far more than the model's own gradient does.
    """

    def __init__(
        self,
        model: "PathLike | PreTrainedModel",
        groups: Mapping[str, Group] | Sequence[Group] | None = None,
        *,
        processor: "BaseImageProcessor | None" = None,
        examples: ImageLike | Iterable[ImageLike] | None = None,
    ):
        self._network = Network(model, _load)
        loaded = self._network.model
        if not any("Segmentation" in cls.__name__ for cls in type(loaded).__mro__):
            raise TypeError(
                f"Segmenter takes a transformers model for semantic segmentation or its name, got "
                f"{type(loaded).__name__}. Load it with AutoModelForSemanticSegmentation."
            )
        processor = processor or saved_processor(loaded) or _default_processor(loaded)
        self._preprocess = Preprocess(processor)
        id2label = loaded.config.id2label
        labels = [str(id2label.get(i, i)).strip() for i in range(len(id2label))]
        self.names, self._groups = _grouped(groups, labels)
        if examples is not None:
            with torch.no_grad():
                found = [
                    (cells_of(x), self._cell_shares(self._logits(x)))
                    for x in batches(examples, self.batch_size)
                ]
            if not found:
                raise ValueError("examples is empty. Pass some pictures, or leave it out.")
            cells, shares = (torch.cat(column) for column in zip(*found, strict=True))
            self.colours = ColourModel.fit(cells, shares, torch.Generator().manual_seed(0))

    def _logits(self, x: Tensor) -> Tensor:
        found = self._network(self._preprocess(x))
        if "logits" in found:
            return found["logits"]
        classes = found["class_queries_logits"].softmax(-1)[..., :-1]  # the last is "no object"
        masks = found["masks_queries_logits"]
        if self._network.model.config.model_type == "mask2former":  # as its processor does
            masks = resize(masks, max(within(x, COUNTED_SIDE), (masks.shape[2], masks.shape[3])))
        with full_precision(x):
            scores = torch.einsum("nqc,nqhw->nchw", classes, masks.sigmoid())
        return scores.clamp_min(1e-12).log()

    def _best(self, logits: Tensor, size: Size) -> Tensor:
        """Models that predict masks have their scores resized, not the logarithms of those."""
        by_query = self._network.model.config.model_type in _BY_QUERY
        return super()._best(logits.exp() if by_query else logits, size)

    def __repr__(self) -> str:
        return f"Segmenter({type(self._network.model).__name__}, {len(self.names)} classes)"


def _load(name: PathLike) -> "PreTrainedModel":
    import transformers

    by_query = transformers.AutoConfig.from_pretrained(name).model_type in _BY_QUERY
    task = "Universal" if by_query else "Semantic"
    return getattr(transformers, f"AutoModelFor{task}Segmentation").from_pretrained(name)


def _default_processor(model: "PreTrainedModel") -> "BaseImageProcessor":
    import transformers

    family = type(model.config).__name__.removesuffix("Config")
    family = _BORROWED.get(family, family)
    name = f"{family}ImageProcessor"
    cls = getattr(transformers, f"{name}Pil", None) or getattr(transformers, name, None)
    if cls is None:
        raise ValueError(f"Found no image processor for {type(model).__name__}. Pass processor=.")
    if family not in _FIXED_SIZE:
        return cls()
    side = model.config.image_size
    return cls(size={"height": side, "width": side}, do_center_crop=False)


# Classes by name, and groups of them


def _grouped(
    groups: Mapping[str, Group] | Sequence[Group] | None, labels: list[str]
) -> tuple[tuple[str, ...], Tensor]:
    """The name of each group, and the group of each label."""
    if groups is None:
        return tuple(labels), torch.arange(len(labels))
    if isinstance(groups, str):
        raise TypeError(f"groups must be a list or a dict, such as [{groups!r}].")
    members = [*groups.values()] if isinstance(groups, Mapping) else [*groups]
    found = group_labels(members, labels)
    names = [*groups] if isinstance(groups, Mapping) else [name_of(one, labels) for one in members]
    return (*map(str, names), *["other"] * (int(found.max()) == len(members))), found


def group_labels(groups: Sequence[Group], names: Sequence[str]) -> Tensor:
    """The index of each name's group. Names in none go to the group None, or else to a last one."""
    rest = [j for j, group in enumerate(groups) if group is None]
    found: dict[int, int] = {}
    for j, group in enumerate(groups):
        for i in (i for label in _labels_in(group) for i in _find(label, names)):
            if found.setdefault(i, j) != j:
                raise ValueError(f"The class {names[i]!r} is named twice. Name each class once.")
    if len(rest) > 1 or not groups:
        raise ValueError("Give at least one group, and make one of them None at most.")
    other = rest[0] if rest else len(groups)
    return torch.tensor([found.get(i, other) for i in range(len(names))])


def name_of(group: Group, names: Sequence[str]) -> str:
    own = (one if isinstance(one, str) else names[one] for one in _labels_in(group))
    return ", ".join(own) or "other"


def _labels_in(group: Group) -> list[Label]:
    if isinstance(group, Iterable) and not isinstance(group, str):
        return [*group]
    return [] if group is None else [group]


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
