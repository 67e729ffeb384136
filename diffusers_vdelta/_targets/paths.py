# FORWARD: this whole file.
from .._files.images import listed, names_a_folder, names_a_video
from .saving import enforce_to_files, enforce_videos, read_files

__all__ = [
    "enforce_to_files",
    "enforce_videos",
    "listed",
    "names_a_folder",
    "names_a_video",
    "read_files",
]
