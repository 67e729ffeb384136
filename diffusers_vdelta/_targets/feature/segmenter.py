"""The two segmenters: `Segmenter`, whose model knows its classes, and `LearnedSegments`.

The latter needs no labels: its segments are clusters of the features of a model's patches.
"""

import inspect
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from torch.nn.functional import normalize

from ..._device import full_precision, upload
from ..._files.images import ImageLike
from ..._files.writing import PathLike, atomic
from ..._warnings import warn
from ..checks import check_version
from .segments import (
    COUNTED_SIDE,
    ColourModel,
    Group,
    Network,
    Preprocess,
    Segments,
    Size,
    batches,
    cells_of,
    group_labels,
    name_of,
    resize,
    saved_processor,
    within,
)

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, PreTrainedModel


_BY_QUERY = ("maskformer", "mask2former")  # they predict masks, and a class for each
# Models that use another's processor.
_BORROWED = {"UperNet": "Segformer", "Data2VecVision": "Beit", "MobileViTV2": "MobileViT"}
_FIXED_SIZE = ("Beit", "DPT")  # their position embeddings are made for config.image_size

_FORMAT, _VERSION = "diffusers-vdelta learned segments", 2
_FEWEST, _MOST = 7, 16  # patches along the side of a square picture
_KEPT = 256  # pictures to learn from. Of more, a random sample is taken
_STARTS, _ROUNDS = 4, 50  # of k-means
# The least mean cosine between two models' features of the test card, for them to count as one.
# DINOv2 in bfloat16 has 0.9999.
_SAME_MODEL = 0.99
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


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


# Segments without labels


class LearnedSegments(Segments):
    """Maps images (N, C, H, W) in [0, 1] to the share of each that every cluster covers, (N, m).

    Make one with `fit` or `load`. The clusters are named "0", "1" and so on, the largest first;
    `draw` shows what each of them is.
    """

    batch_size = 16

    def __init__(self, patches: "_Patches", centres: Tensor, temperature: float, grid: int):
        self._patches, self._grid = patches, grid
        self._centres, self._temperature = centres, temperature
        self.names, self._groups = tuple(map(str, range(len(centres)))), torch.arange(len(centres))

    @cached_property
    def _fingerprint(self) -> Tensor:
        """Of the model that the centres belong to."""
        return self._patches.fingerprint()

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        images: ImageLike | Iterable[ImageLike],
        count: int,
        model: "PathLike | PreTrainedModel" = "facebook/dinov2-small",
        *,
        seed: int = 0,
    ) -> "LearnedSegments":
        """Cluster the patches of a folder, a batch or an iterable of images into `count` segments.

        `model` is a Hub id, a folder or a loaded vision transformer. One `seed` gives one result.
        """
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 2:
            raise ValueError(f"count must be a whole number of segments from 2, got {count!r}.")
        patches, generator, grid = _Patches(model), torch.Generator().manual_seed(seed), 0
        kept: list[tuple[Tensor, Tensor]] = []  # the cells and the features of each picture
        seen = 0
        for x in batches(images, cls.batch_size):
            own = round(math.sqrt(x.shape[2] * x.shape[3]) / patches.side)
            grid = grid or min(max(own, _FEWEST), _MOST)
            features = patches(x, grid).float().cpu()
            for pair in zip(cells_of(x).split(1), features.split(1), strict=True):
                seen += 1
                if len(kept) < _KEPT:
                    kept.append(pair)
                elif (place := int(torch.randint(seen, (), generator=generator))) < _KEPT:
                    kept[place] = pair[0].clone(), pair[1].clone()
        rows = [features[0].flatten(1).T for _, features in kept]
        points = torch.cat(rows) if rows else torch.empty(0)
        if len(points) < count or not points.isfinite().all():
            raise ValueError(
                f"{count} segments need as many patches with finite features; the images gave "
                f"{len(points)} patches. Pass more images, and run the model in float32."
            )
        with full_precision(points), torch.inference_mode(False):
            tries = [_k_means(points, count, generator) for _ in range(_STARTS)]
            centres = min(tries, key=lambda one: one[0])[1]
            first, second = torch.cdist(points, centres).square().topk(2, largest=False).values.T
        # A patch of the median certainty gets odds of e² for its own cluster over the next.
        segments = cls(patches, centres, max((second - first).median().item() / 2, 1e-6), grid)
        shares = torch.cat([segments._cell_shares(segments._scores(one)) for _, one in kept])
        segments.colours = ColourModel.fit(torch.cat([one for one, _ in kept]), shares, generator)
        return segments

    def _logits(self, x: Tensor) -> Tensor:
        return self._scores(self._patches(x, self._grid))

    def _scores(self, features: Tensor) -> Tensor:
        centres = upload(self._centres, features)
        with full_precision(features):
            scores = 2 * torch.einsum("ndhw,md->nmhw", features, centres)
        return (scores - centres.square().sum(1)[:, None, None]) / self._temperature

    def save(self, path: PathLike) -> None:
        """Write the clusters and their colours as safetensors. The file does not hold the model,
        only its name and a fingerprint."""
        fields = {"format": _FORMAT, "version": _VERSION, "model": self._patches.name}
        fields |= {"temperature": self._temperature, "grid": self._grid}
        layers = self.colours.layers if self.colours else []
        tensors = {"centres": self._centres, "fingerprint": self._fingerprint}
        tensors |= {f"colours.{i}": one for i, one in enumerate(layers)}
        metadata = {key: str(value) for key, value in fields.items()}
        data = save({key: one.contiguous() for key, one in tensors.items()}, metadata)
        with atomic(path) as file:
            file.write_bytes(data)

    @classmethod
    def load(
        cls, path: PathLike, model: "PathLike | PreTrainedModel | None" = None
    ) -> "LearnedSegments":
        """Read what `save` wrote. Pass `model` if it has moved, or is loaded already.

        A `VDeltaWarning` says if it is not the model that the segments were fitted on.
        """
        try:
            with safe_open(os.fspath(path), "pt") as file, torch.inference_mode(False):
                fields = file.metadata() or {}
                if fields.get("format") != _FORMAT:
                    raise ValueError("it holds something else.")
                check_version(int(fields["version"]), _VERSION)
                names = file.keys()
                tensors = {key: file.get_tensor(key).float().clone() for key in names}
            is_finite = all(one.isfinite().all() for one in tensors.values())
            centres, name = tensors.pop("centres"), fields["model"]
            fingerprint = tensors.pop("fingerprint") if int(fields["version"]) > 1 else None
            layers = [tensors[f"colours.{i}"] for i in range(len(tensors))]
            temperature, grid = float(fields["temperature"]), int(fields["grid"])
            has_shapes = (
                centres.ndim == 2
                and len(centres) > 1
                and (fingerprint is None or fingerprint.shape == (centres.shape[1], _FEWEST))
                and [one.shape for one in layers] in ([], ColourModel.shapes(len(centres)))
            )
            if not (has_shapes and is_finite and 0 < temperature < math.inf and 0 < grid <= _MOST):
                raise ValueError("its numbers are out of range.")
        except (SafetensorError, KeyError, ValueError) as error:
            raise ValueError(
                f"Cannot load segments from {path}: {error} Write it with LearnedSegments.save."
            ) from error
        if model is None and not name:
            raise ValueError(f"{path} was fitted on a model that has no name. Pass it as model=.")
        patches = _Patches(name if model is None else model)
        if patches.width != centres.shape[1]:
            raise ValueError(
                f"{path} has {centres.shape[1]} features, and the model {patches.width}. Use the "
                f"model that it was fitted on, {name!r}."
            )
        segments = cls(patches, centres, temperature, grid)
        segments.colours = ColourModel(layers) if layers else None
        if fingerprint is not None:
            if not (fingerprint * segments._fingerprint).sum(0).mean() >= _SAME_MODEL:
                warn(
                    f"{path} was fitted on another model{f', {name!r}' * bool(name)}: this one "
                    "gives other features, so the segments mean nothing with it. Pass that model "
                    "as model=, or fit them again."
                )
            segments._fingerprint = fingerprint
        return segments

    def __repr__(self) -> str:
        return f"LearnedSegments({self._patches.name!r}, {len(self.names)} segments)"


class _Patches:
    """A vision transformer, as a function from RGB images to unit features (N, D, h, w)."""

    def __init__(self, model: "PathLike | PreTrainedModel"):
        from transformers import AutoModel

        self._network = Network(model, partial(AutoModel.from_pretrained, use_safetensors=True))
        loaded = self._network.model
        self.side = getattr(getattr(loaded, "config", None), "patch_size", 0)
        if not isinstance(self.side, int) or not self.side:
            raise TypeError(
                f"LearnedSegments needs a vision transformer with square patches, got "
                f'{type(loaded).__name__}. Use model="facebook/dinov2-small".'
            )
        self.name, self.width = loaded.name_or_path, loaded.config.hidden_size
        self._network.model = loaded.base_model  # without any classifier on top
        processor = saved_processor(loaded)
        self._preprocess = processor and Preprocess(processor)
        option = "interpolate_pos_encoding"  # DINOv2 always does, and ViT has to be asked
        takes_option = option in inspect.signature(loaded.base_model.forward).parameters
        self._options = {option: True} if takes_option else {}

    def __call__(self, x: Tensor, grid: int) -> Tensor:
        """The picture keeps its shape, and is cut into about grid² patches."""
        stretch = math.sqrt(x.shape[2] / x.shape[3])
        rows, columns = max(round(grid * stretch), 1), max(round(grid / stretch), 1)
        x = resize(x, (rows * self.side, columns * self.side))
        if self._preprocess:
            x = self._preprocess.colours(x)
        else:
            mean, deviation = upload(torch.tensor(_IMAGENET), x)[..., None, None]
            x = (x - mean) / deviation
        tokens = self._network(x, **self._options)["last_hidden_state"]
        tokens = tokens[:, -rows * columns :]  # the class token and the registers come first
        return normalize(tokens, dim=2).transpose(1, 2).unflatten(2, (rows, columns))

    @torch.no_grad()
    def fingerprint(self) -> Tensor:
        """(D, 7): the features along the diagonal of a test card. Unlike a hash of the weights,
        they are nearly the same in any dtype, on any device and under any name."""
        side = torch.linspace(0, 1, 8 * _FEWEST, dtype=torch.float32, device="cpu")
        waves = side.new_tensor([11, 17, 29]).view(1, 3, 1, 1)
        card = 0.5 + 0.5 * (waves * (side + 1) * side[:, None]).sin()
        return self(card, _FEWEST)[0].diagonal(dim1=1, dim2=2).clone()


def _k_means(points: Tensor, count: int, generator: torch.Generator) -> tuple[float, Tensor]:
    """The summed squared distance and the centres, by Lloyd's method from a k-means++ start."""
    centres = points[torch.randint(len(points), (1,), generator=generator)]
    for _ in range(count - 1):
        weights = torch.cdist(points, centres).amin(1).square() + 1e-12
        centres = torch.cat([centres, points[weights.multinomial(1, generator=generator)]])
    for _ in range(_ROUNDS):
        distances, labels = torch.cdist(points, centres).min(1)
        sizes = labels.bincount(minlength=count)[:, None]
        means = torch.zeros_like(centres).index_add_(0, labels, points) / sizes
        centres, old = means.where(sizes > 0, centres), centres
        if torch.equal(centres, old):
            break
    largest_first = sizes[:, 0].argsort(descending=True, stable=True)
    return distances.square().sum().item(), centres[largest_first]
