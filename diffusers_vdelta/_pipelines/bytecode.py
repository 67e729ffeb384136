"""To be deleted once `context.py` asks `conventions_of`."""

from types import SimpleNamespace

from .._protocols import Pipeline
from .conventions import conventions_of


def hints_of(pipe: Pipeline) -> SimpleNamespace:
    return SimpleNamespace(loop=[".scale_model_input"] * conventions_of(pipe).scales_input)
