# FORWARD
from .returned import resized  # noqa: F401
