"""A target as versioned JSON. docs/formats.md describes the fields."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._io.files import PathLike, write_text
from ..._io.image_files import check_pixels
from ..._io.label_maps import MAX_REGIONS
from ..checks import check_choice, check_delta, check_version, numbers
from .partitions import Blocks, GridBlocks, RegionBlocks
from .spec import Spec

_FORMAT = "diffusers-vdelta target"
_VERSION = 1
_FIELDS = {"blocks", "w_ref", "delta", "level", "channels", "exposure", "follows_area", "latent"}


def to_dict(spec: Spec) -> dict[str, Any]:
    same = (spec.delta == spec.delta[0]).all()
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "blocks": _blocks_to_json(spec.blocks),
        "w_ref": spec.w_ref.tolist(),
        "delta": (spec.delta[0] if same else spec.delta).tolist(),
        "level": spec.level.tolist(),
        "channels": spec.channels,
        "exposure": spec.exposure,
        "follows_area": spec.follows_area,
        "latent": spec.latent,
    }


def from_dict(data: Any) -> Spec:
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise ValueError(f'it lacks "format": "{_FORMAT}". Write targets with BlockTarget.save.')
    check_version(data.get("version"), _VERSION)
    given = data.keys() - {"format", "version"}
    if given != _FIELDS:
        faults = [f'"{name}" is missing' for name in sorted(_FIELDS - given)]
        faults += [f'"{name}" is unknown' for name in sorted(given - _FIELDS)]
        raise ValueError(f"the field {', and '.join(faults)}.")
    check_choice('"channels"', data["channels"], ("mean", "each"))
    check_choice('"exposure"', data["exposure"], ("match", "free"))
    for name in ("follows_area", "latent"):
        check_choice(f'"{name}"', data[name], (False, True))
    blocks = _blocks_from_json(data["blocks"])
    m = len(blocks.areas)
    w_ref, delta, level = (numbers(data[name], f'"{name}"') for name in ("w_ref", "delta", "level"))
    k = len(w_ref) if w_ref.ndim and data["channels"] == "each" else 1
    if w_ref.shape != (k, m):
        raise ValueError(f'"w_ref" must be {k} list(s) of {m} shares, got {tuple(w_ref.shape)}.')
    white = torch.finfo().max if data["latent"] else 1 + 1e-9
    if level.shape != (k,) or not (level.min() >= 0 and 0 < level.max() <= white):
        raise ValueError(f'"level" must list {k} mean value(s) in [0, 1], not all of them zero.')
    if not (w_ref.min() >= 0 and ((w_ref.sum(-1) - level.sign()).abs() < 1e-6).all()):
        raise ValueError('"w_ref" must be non-negative and sum to one in each channel.')
    if delta.shape not in ((), (m,)):
        raise ValueError(f'"delta" must be one number or a list of {m}.')
    options = (data[name] for name in ("channels", "exposure", "follows_area", "latent"))
    return Spec(blocks, w_ref, check_delta(delta.expand(m)), level, *options)


def _blocks_to_json(blocks: Blocks) -> Any:
    if isinstance(blocks, GridBlocks):
        return list(blocks.shape)
    values, lengths = blocks.labels.flatten().unique_consecutive(return_counts=True)
    return {
        "size": list(blocks.size),
        "names": list(blocks.names),
        "values": values.tolist(),
        "lengths": lengths.tolist(),
    }


def _whole(values: Any, least: int) -> bool:
    return isinstance(values, list) and all(type(n) is int and n >= least for n in values)


def _blocks_from_json(data: Any) -> Blocks:
    if _whole(data, 1) and len(data) == 2:
        return GridBlocks(*data)
    if isinstance(data, dict) and data.keys() == {"size", "names", "values", "lengths"}:
        size, names, values, lengths = (data[k] for k in ("size", "names", "values", "lengths"))
        if _whole(size, 1) and len(size) == 2 and _whole(values, 0) and _whole(lengths, 1):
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


def save(spec: Spec, path: PathLike) -> None:
    fields = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in to_dict(spec).items())
    write_text(path, "{\n" + ",\n".join(fields) + "\n}\n")


def load(path: PathLike) -> Spec:
    try:  # given bytes, `json` detects UTF-8, -16 and -32, with or without a byte-order mark
        data = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON; it may be truncated ({error}). Save the target again."
        ) from error
    try:
        return from_dict(data)
    except ValueError as error:
        raise ValueError(f"Cannot load the target in {path}: {error}") from error
