"""Real steps and exchanges on a stand-in for a GPU, against the CPU. No real GPU is tested."""

from unittest import mock

import pytest
import torch

from tests.elsewhere import accelerator, is_there
from tests.helpers import METHODS, linear, make, model_of, rows_of, same, toy, train, wrapped
from torchdec import networks
from torchdec.mixing import product

X, Y = toy(dtype=torch.float32)


def test_the_stand_in_refuses_what_a_device_would():
    with accelerator() as device:
        there = X.to(device)
        for wrong in (there.double, there.numpy, lambda: there + X, lambda: there.index_add(0, Y.long() + 1, there)):
            with pytest.raises((TypeError, RuntimeError), match="device"):
                wrong()


@pytest.mark.parametrize(("name", "compress"), [*((name, False) for name in METHODS), ("damped", True)])
def test_every_method_steps_and_exchanges_there(name, compress):
    def trained(device):
        model, network = linear(dtype=torch.float32).to(device), networks.RandomGeometric(4, 0.8)
        return train(make(name, model, network, rounds=3, local_steps=2, compress=compress), X.to(device), Y.to(device))

    with accelerator() as device:
        optimizer = trained(device)
        state = [v for v in optimizer.state_dict()["state"][0].values() if torch.is_tensor(v) and v.dim()]
        assert all(map(is_there, [*state, optimizer.consensus().weight]))
        rows = rows_of(optimizer).cpu()
    same(rows, rows_of(trained("cpu")), 0.02 if compress else 1e-5)


def test_a_script_trains_there():
    def trained(device):
        model = linear(dtype=torch.float32).to(device)
        model, optimizer = wrapped(model, torch.optim.Adam(model.parameters(), 0.1), local_steps=1)
        for _ in range(4):
            optimizer.zero_grad()
            (model(X.to(device))[:, 0] - Y.to(device)).abs().mean().backward()
            optimizer.step()
        return model.state_dict()["weight"].cpu()

    with accelerator() as device:
        weight = trained(device)
    same(weight, trained("cpu"), 1e-5)


def test_the_command_takes_a_device(command):
    line = "model=mlp model.hidden=[3] rounds=2 local_steps=2 network.num_workers=4"
    with accelerator(), mock.patch.object(product, "on_device", wraps=product.on_device) as exchanges:
        there = command(f"{line} device=meta", out="there")
        assert "no float64" in command(f"{line} device=meta dtype=float64", ok=False).err
        assert "add engine=autograd" in command("device=meta", ok=False).err
    assert exchanges.called
    same(model_of(there.directory), model_of(command(line).directory), 1e-5)
    assert "device=cuda:99 cannot be used" in command("device=cuda:99", out="none", ok=False).err
