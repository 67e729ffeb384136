# FORWARD
from .parts import CallInfo, call_stack, find_caller, named_arguments, pipeline_of  # noqa: F401
