# FORWARD
from .call import end_call  # noqa: F401
