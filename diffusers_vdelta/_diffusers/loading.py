"""Letting a pipeline on the Hub name a scheduler class of this package.

From a folder, diffusers imports whichever library `model_index.json` names. From the Hub, it takes
only those that are attributes of `diffusers.pipelines`, or else code that the repository holds.
"""

import sys
from importlib.abc import MetaPathFinder
from typing import Any

_PACKAGE, _PIPELINES = "diffusers_vdelta", "diffusers.pipelines"


def _register() -> None:
    setattr(sys.modules[_PIPELINES], _PACKAGE, sys.modules[_PACKAGE])


class _Watcher(MetaPathFinder):
    """Finds nothing: it only learns that diffusers is about to import its pipelines."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> None:
        if fullname == f"{_PIPELINES}.pipeline_utils":
            _register()


def allow_loading_by_name() -> None:
    """Now, or as soon as diffusers is imported: importing it here would take seconds."""
    if f"{_PIPELINES}.pipeline_utils" in sys.modules:
        _register()
    elif not any(isinstance(finder, _Watcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())
