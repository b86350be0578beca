"""What the other tests rely on. On a machine with a GPU, these hold the stand-in to CUDA."""

import pytest
import torch

from tests.helpers import stand_in
from tests.helpers.copies import Copies

REFUSED = {
    "arithmetic": lambda x, host: x + host,
    "joining": lambda x, host: torch.cat([x, host]),
    "a device index": lambda x, host: host[x.long()],
    "host values": lambda x, host: x.index_put_((host.long(),), host),
    "a host index to select": lambda x, host: x.index_select(0, host.long()),
    "into a host number": lambda x, host: host[0].add_(x[0]),
    "numpy": lambda x, host: x.numpy(),
    "a host generator": lambda x, host: x.normal_(generator=torch.Generator()),
    "integer products": lambda x, host: x.long()[:, None] @ x.long()[None],
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name, device):
    with pytest.raises((RuntimeError, TypeError), match="device|implemented"):
        REFUSED[name](torch.ones(3, device=device), torch.ones(3))
    stand_in.refusals.clear()


def test_copies_are_counted(device):
    host = torch.ones(100, dtype=torch.float64)
    with Copies() as copies:
        x = host.to(device) * host[0]
        x.cpu(), x[:10].copy_(host[:10]), x[torch.arange(5)], x.sum().item()
    assert copies.sizes == [800, 800, 80, 40, 8]


def test_unwritten_memory_is_counted(device):
    runtime = torch.get_device_module(device)
    before = runtime.memory_allocated()
    view = torch.empty(2**20, dtype=torch.uint8, device=device)[:1]
    assert runtime.memory_allocated() == before + 2**20
    del view
    assert runtime.memory_allocated() == before


def test_the_device_has_its_own_generator(device):
    before = torch.get_rng_state()
    assert not torch.equal(torch.rand(5, device=device), torch.rand(5, device=device))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_stand_in_is_not_in_this_process():
    assert not hasattr(torch, stand_in.NAME)
    assert torch.autograd.is_multithreading_enabled()
