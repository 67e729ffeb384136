"""The code for animations and videos is loaded only for a file that needs it."""

import ast
import sys
from pathlib import Path

import pytest

from diffusers_vdelta import _files
from diffusers_vdelta._files import formats
from diffusers_vdelta._files.formats import open_media
from tests.files.clips import (
    drifting,
    write_video,
)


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


def test_without_pyav_the_error_names_the_extra(tmp_path, monkeypatch):
    path = write_video(tmp_path / "a.mp4", drifting(1))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ValueError, match=r'pip install "diffusers-vdelta\[video\]"'):
        open_media(path)


def test_progress_goes_on_with_bars_disabled(monkeypatch):
    bar = formats.tqdm
    monkeypatch.setattr(formats, "PATIENCE", 0)
    monkeypatch.setattr(formats, "tqdm", lambda **options: bar(disable=True, **options))
    assert list(formats.progress("abc", "Reading")) == ["a", "b", "c"]
