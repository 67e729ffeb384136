"""A transformers image classifier as the `classify` of a `ClassTarget`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor


class ImageClassifier:
    """Maps images (B, C, H, W) in [0, 1] to the group of labels with the most probability.

    Args:
        model: a Hub id, a folder, or a loaded model for image classification.
        groups: one collection of labels for each class of the target: ids, whole names, or one of
            a name's comma-separated synonyms. One group may be None, for all other labels.
            Without groups, every label is a class.
        processor: the image processor, if it cannot be loaded from where the model came from.
        batch_size: images for each call of the model.
    """

    def __init__(
        self,
        model: Any,
        groups: Sequence[Iterable[int | str] | None] | None = None,
        *,
        processor: Any = None,
        batch_size: int = 16,
    ):
        from transformers import AutoModelForImageClassification
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        if isinstance(model, str | os.PathLike):
            model = AutoModelForImageClassification.from_pretrained(model, use_safetensors=True)
        self._model, self._batch_size = model.eval(), batch_size
        self._processor = processor or AutoImageProcessor.from_pretrained(model.name_or_path)
        self._members = _membership(model.config.id2label, groups)

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        levels = (images.float() * 255).round().to(torch.uint8).expand(-1, 3, -1, -1)
        labels = []
        for batch in levels.permute(0, 2, 3, 1).cpu().split(self._batch_size):
            pictures = [Image.fromarray(image.numpy()) for image in batch]
            pixels = self._processor(images=pictures, return_tensors="pt")["pixel_values"]
            logits = self._model(
                pixel_values=pixels.to(self._model.device, self._model.dtype)
            ).logits
            labels.append((logits.float().softmax(-1).cpu() @ self._members).argmax(-1))
        return torch.cat(labels).to(images.device)


def _membership(names: dict[int, str], groups: Sequence[Any] | None) -> Tensor:
    """(labels, groups), with a one where a label is in a group."""
    if groups is None:
        return torch.eye(len(names))
    members = torch.zeros(len(names), len(groups))
    for column, group in enumerate(groups):
        for label in [group] if isinstance(group, int | str) else () if group is None else group:
            ids = [i for i, name in names.items() if label in (i, name, *name.split(", "))]
            if not ids:
                raise ValueError(f"The model has no label {label!r}. See its config.id2label.")
            members[ids, column] = 1
    rest = [column for column, group in enumerate(groups) if group is None]
    if len(rest) > 1 or members.sum(1).max() > 1:
        raise ValueError(
            "The groups overlap. Name each label once, and make one group None at most."
        )
    members[:, rest] = 1 - members.sum(1, keepdim=True)
    return members
