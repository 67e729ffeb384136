# FORWARD: this whole file.
from tests.files.clips import played, save_animation  # noqa: F401
