"""run.json: the settings with which `vdelta generate` made a folder's images."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._files.writing import read_json
from .._targets.storage import without_thumbnails
from .._targets.target import Target

VERSION = 3
Settings = dict[str, Any]  # as JSON has them


def load(path: Path) -> Settings | None:
    """None if the file is missing, damaged or another program's."""
    with suppress(OSError, ValueError):
        saved = read_json(path)
        if isinstance(saved, dict) and saved.keys() >= {"version", "target", "seed"}:
            return saved
    return None


def _same(a: object, b: object) -> bool:
    """Equal, but for the last digits of shares, which depend on the order of summation."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-5)
    return bool(a == b)


def resumed(saved: Settings | None, settings: Settings) -> Settings:
    """`settings`, as they continue the saved run; an error if they are another run's."""
    if saved is None:
        raise ValueError("and no readable run.json")
    if saved["version"] not in range(1, VERSION + 1):
        raise ValueError("of a later release of diffusers-vdelta")
    if saved.get("replacing"):
        raise ValueError("that an interrupted --overwrite has partly replaced")
    if saved["version"] < 3:  # a command without --renoise meant 0, and version 1 had no such flag
        saved = {"renoise": 0.0, **saved}
        settings = {**settings, "renoise": settings["renoise"] or 0.0}
    with suppress(ValueError):
        saved = {**saved, "version": VERSION, "target": Target.from_dict(saved["target"]).to_dict()}
    pairs = {key: without_thumbnails([saved.get(key), value]) for key, value in settings.items()}
    if changed := [key for key, (old, new) in pairs.items() if not _same(old, new)]:
        raise ValueError(f"made with another {', '.join(changed)}")
    return settings
