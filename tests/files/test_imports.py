"""Reading a picture or a grid, or saving a log, loads no code for animations or videos."""

import ast
from pathlib import Path

import pytest

from diffusers_vdelta import _files


def loaded_with(name):
    """The modules that importing `name` imports: those of the folder, and other packages."""
    found = {name}
    file = Path(_files.__file__).with_name(f"{name}.py")
    for node in ast.parse(file.read_text("utf-8")).body if file.exists() else ():
        if isinstance(node, ast.Import):
            found |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            for module in [node.module] if node.module else [one.name for one in node.names]:
                first = module.split(".")[0]
                found |= loaded_with(first) if node.level == 1 else {first}
    return found


@pytest.mark.parametrize("name", ["images", "label_maps", "grids", "writing", "formats"])
def test_readers_and_writers_are_loaded_only_for_a_file_that_needs_them(name):
    assert "writing" in loaded_with(name)
    assert not loaded_with(name) & {"pictures", "video", "av", "tifffile", "pillow_heif"}
