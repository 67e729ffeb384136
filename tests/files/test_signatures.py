# FORWARD: this whole file.
from tests.files.clips import repaint  # noqa: F401
