"""`Segmenter`: a transformers model for semantic segmentation, as a function to shares."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._device import full_precision
from ..._files.images import ImageLike
from ..._files.writing import PathLike
from .colours import ColourModel
from .names import Group, group_labels, name_of
from .processor import Preprocess, default_processor, saved_processor
from .resize import Size, resize, within
from .segments import COUNTED_SIDE, Network, Segments, batches, cells_of

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedModel

_BY_QUERY = ("maskformer", "mask2former")  # they predict masks, and a class for each


def _load(name: PathLike) -> "PreTrainedModel":
    import transformers

    by_query = transformers.AutoConfig.from_pretrained(name).model_type in _BY_QUERY
    task = "Universal" if by_query else "Semantic"
    return getattr(transformers, f"AutoModelFor{task}Segmentation").from_pretrained(name)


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
        self._preprocess = Preprocess(
            processor or saved_processor(loaded) or default_processor(loaded)
        )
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
