"""The saved fields of a `BlockTarget`, which docs/formats.md describes."""

import numpy as np
import torch
from torch import Tensor

from ..._files.image_files import check_pixels
from ..._files.label_maps import MAX_REGIONS
from ..checks import are_whole, check_choice, check_delta, numbers
from ..mask import Mask
from ..storage import Fields, check_fields
from .partitions import Blocks, GridBlocks, RegionBlocks
from .spec import Spec
from .values import read_exposure

_FIELDS = [  # that each version adds
    {"blocks", "w_ref", "delta", "level", "channels", "exposure", "follows_area", "latent"},
    {"ignore", "measured"},
    {"visible"},
]


def to_fields(spec: Spec) -> Fields:
    """Version 1, which every release reads, unless the target needs more."""
    same = spec.delta.ndim == 1 and (spec.delta == spec.delta[0]).all()
    is_new = spec.ignore or spec.delta.ndim > 1 or not isinstance(spec.exposure, str)
    version = 3 if spec.visible is not None else 2 if is_new else 1
    data = {
        "version": version,
        "blocks": _blocks_to_json(spec.blocks),
        "w_ref": spec.w_ref.tolist(),
        "delta": (spec.delta[0] if same else spec.delta).tolist(),
        "level": spec.level.tolist(),
        "channels": spec.channels,
        "exposure": spec.exposure,
        "follows_area": spec.follows_area,
        "latent": spec.latent,
    }
    if spec.visible is not None:
        data["visible"] = spec.visible.tolist()
    if version > 1:
        data["ignore"] = spec.ignore and spec.ignore.to_json()
        data["measured"] = spec.ignore and spec.areas.tolist()
    return data


def from_fields(data: Fields) -> Spec:
    is_new = data["version"] > 1
    check_fields(data, set().union(*_FIELDS[: data["version"]]))
    check_choice('"channels"', data["channels"], ("mean", "each"))
    if not is_new:
        check_choice('"exposure"', data["exposure"], ("match", "free"))
    for name in ("follows_area", "latent"):
        check_choice(f'"{name}"', data[name], (False, True))
    blocks = _blocks_from_json(data["blocks"])
    m = len(blocks.areas)
    w_ref, delta, level = (numbers(data[name], f'"{name}"') for name in ("w_ref", "delta", "level"))
    k = len(w_ref) if w_ref.ndim and data["channels"] == "each" else 1
    if w_ref.shape != (k, m):
        raise ValueError(f'"w_ref" must be {k} list(s) of {m} shares, got {tuple(w_ref.shape)}.')
    white = torch.finfo(torch.float32).max if data["latent"] else 1 + 1e-9
    if level.shape != (k,) or not (level.min() >= 0 and 0 < level.max() <= white):
        raise ValueError(f'"level" must list {k} mean value(s) in [0, 1], not all of them zero.')
    if not (w_ref.min() >= 0 and ((w_ref.sum(-1) - level.sign()).abs() < 1e-6).all()):
        raise ValueError('"w_ref" must be non-negative and sum to one in each channel.')
    if delta.shape not in ((), (m,), (k, m) if is_new and k > 1 else ()):
        raise ValueError(f'"delta" must be one number or a list of {m}.')
    delta = check_delta(delta if delta.ndim else delta.expand(m))
    exposure = read_exposure(data["exposure"], '"exposure"')
    options = data["channels"], exposure, data["follows_area"], data["latent"]
    visible = numbers(data["visible"], '"visible"') if "visible" in data else None
    if visible is not None and not (
        visible.shape == (k, m) and 0 <= visible.min() <= visible.max() <= white
    ):
        raise ValueError(f'"visible" must be {k} list(s) of {m} mean values in [0, 1].')
    return Spec(blocks, w_ref, delta, level, *options, *_mask_from_json(data, w_ref), visible)


def _mask_from_json(data: Fields, w_ref: Tensor) -> tuple[Mask | None, Tensor | None]:
    if data.get("ignore") is None and data.get("measured") is None:
        return None, None
    mask, measured = Mask.from_json(data["ignore"]), numbers(data["measured"], '"measured"')
    if not (
        data["follows_area"]
        and measured.shape == w_ref.shape[1:]
        and measured.min() >= 0
        and (measured.sum() - 1).abs() < 1e-6
        and not w_ref[:, measured == 0].any()
    ):
        raise ValueError(
            '"measured" must give each block its part of the measured pixels, which sum to one. '
            'It needs "follows_area", and a block with no such pixel can have no share.'
        )
    return mask, measured


def _blocks_to_json(blocks: Blocks) -> object:
    if isinstance(blocks, GridBlocks):
        return list(blocks.shape)
    values, lengths = blocks.labels.flatten().unique_consecutive(return_counts=True)
    return {
        "size": list(blocks.size),
        "names": list(blocks.names),
        "values": values.tolist(),
        "lengths": lengths.tolist(),
    }


def _blocks_from_json(data: object) -> Blocks:
    if are_whole(data, 1) and len(data) == 2:
        return GridBlocks(*data)
    if isinstance(data, dict) and data.keys() == {"size", "names", "values", "lengths"}:
        size, names, values, lengths = (data[k] for k in ("size", "names", "values", "lengths"))
        if are_whole(size, 1) and len(size) == 2 and are_whole(values, 0) and are_whole(lengths, 1):
            check_pixels(size[0], size[1], '"blocks"')
            if (
                isinstance(names, list)
                and all(isinstance(name, int | str) for name in names)
                and len(names) <= MAX_REGIONS
                and set(values) == set(range(len(names)))
                and len(values) == len(lengths)
                and sum(lengths) == size[0] * size[1]
            ):
                return RegionBlocks.of(np.repeat(values, lengths).reshape(size), names)
    raise ValueError('"blocks" must be [rows, columns], or a label map whose runs fill its size.')
