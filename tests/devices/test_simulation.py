"""The simulated device catches planted mistakes, and lets correct code through."""

import numpy as np
import pytest
import torch
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from tests.simulated_device import SimulatedDevice, _mps_lacks

ANYWHERE = {
    "a host operand": lambda x: x + torch.ones(4),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "cat": lambda x: torch.cat([x, torch.ones(4)]),
    "a device index": lambda x: torch.ones(4)[x.long()],
    "a host result": lambda x: torch.zeros(()).add_(x.sum()),
    "a host generator": lambda x: torch.randn(4, device=x.device, generator=torch.Generator()),
    "a device generator": lambda x: torch.randn(4, generator=torch.Generator(x.device)),
    "host weights": lambda x: torch.nn.Linear(4, 4)(x),
    "an early read": lambda x: x.to("cpu", non_blocking=True) + 1,
    "an integer product": lambda x: x.long().view(2, 2) @ x.long().view(2, 2),
}
ON_MPS = {
    "double": lambda x: x.double(),
    "new doubles": lambda x: torch.zeros(1, dtype=torch.float64, device=x.device),
    "eigh": lambda x: torch.linalg.eigh(x.view(2, 2)),
    "uneven pooling": lambda x: interpolate(x.view(1, 1, 1, 4), (1, 3), mode="area"),
    "wider pooling": lambda x: adaptive_avg_pool2d(x.view(1, 1, 2, 2), (2, 4)),
    "a freed source": lambda x: (torch.randn(4).to(x.device, non_blocking=True) + x).cpu(),
}
FINE = {
    "host scalars and indices": lambda x: (x * torch.tensor(2.0))[torch.tensor([0])].cpu().numpy(),
    "its generator": lambda x: torch.randn(4, device=x.device, generator=torch.Generator(x.device)),
    "autograd": lambda x: torch.autograd.grad(x.requires_grad_().sin().sum(), x)[0] + x,
    "moved weights": lambda x: torch.nn.Linear(4, 4).to(x.device)(x),
}


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_planted_mistakes_are_caught(kind):
    caught = set()
    for name, case in (ANYWHERE | ON_MPS | FINE).items():
        with SimulatedDevice(kind, waive="all") as sim:
            case(torch.ones(4, device=kind))
        caught |= {name} if sim.violations else set()
    assert caught == {*ANYWHERE, *(ON_MPS if kind == "mps" else ())}


def test_an_older_torch_has_fewer_operators_on_mps():
    assert _mps_lacks((2, 13)) <= _mps_lacks((2, 8)) <= _mps_lacks((2, 6))
    assert {"index_copy_", "avg_pool3d_backward", "kthvalue.values"} <= _mps_lacks((2, 6))


def test_waits_atomic_sums_and_bytes_are_counted():
    with SimulatedDevice() as sim:
        x = torch.ones(1000, device="cuda")
        (x + x).sum().item()
        assert (sim.waits, sim.bytes, sim.peak) == (1, 4000, 8004)
        x.index_add(0, torch.zeros(1000, dtype=torch.long, device="cuda"), x)
    assert [kind for kind, _ in sim.events] == ["sync", "atomic sum"]
