"""The files that a command is given, in the groups in which a target takes them."""

import re
from collections.abc import Sequence
from pathlib import Path

from .._io.image_files import image_files
from .._targets.clip.target import ClipTarget
from .._targets.target import Target


def _counting_order(path: Path) -> list[str | int]:
    """frame2 comes before frame10."""
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def groups(paths: Sequence[Path], target: Target) -> list[list[Path]]:
    """Each image alone. For a clip's target: each folder's frames, and the loose files as given."""
    if not isinstance(target, ClipTarget):
        return [[file] for path in paths for file in image_files(path)]
    clips = [sorted(image_files(path), key=_counting_order) for path in paths if path.is_dir()]
    loose = [path for path in paths if not path.is_dir()]
    return [*clips, loose] if loose else clips
