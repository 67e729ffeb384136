import itertools
import os
from contextlib import nullcontext

import pytest
import torch

from tests.simulated_device import SimulatedDevice

# Later versions of torch only add operators to MPS, so the oldest one stands for them all.
FLAVOURS = {"cuda": {"tf32": "all"}, "mps": {"version": (2, 6)}}
DTYPES = ("float16", "bfloat16", "float32")
QUICK = [("cuda", "float16"), ("mps", "bfloat16"), ("mps", "float32")]  # CI runs every pair


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        real = metafunc.config.getoption("--device")
        pairs = list(itertools.product([real] if real else FLAVOURS, DTYPES))
        metafunc.parametrize("device, dtype", pairs if real or os.environ.get("CI") else QUICK)


@pytest.fixture
def sim(request, device):
    """The simulation of `device`, for the length of a test; or None, with `--device`."""
    is_real = request.config.getoption("--device") is not None
    if is_real and not getattr(torch, device).is_available():
        pytest.exit(f"This torch finds no {device} device.", 1)
    simulation = SimulatedDevice(device, blame="diffusers_vdelta", **FLAVOURS[device])
    with nullcontext() if is_real else simulation as entered:
        yield entered
