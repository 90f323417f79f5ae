"""Runs whose workers cannot agree, or have not, say so. And `decentralize` without a network."""

import warnings

import pytest
import torch
from torch import nn, optim

from torchdec import DecentralizedOptimizer, decentralize, networks

PAIRS = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]])


def wrapped(network=None, model=None, lr=0.1, **options):
    model = model or nn.Linear(1, 1)
    return decentralize(model, optim.SGD(model.parameters(), lr), network, **options)


def run(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(torch.ones(4, 1)) - torch.tensor([[-9.0], [-9], [10], [10]])).square().mean().backward()
        optimizer.step()
    return model


def test_a_periodic_network_that_never_joins_the_workers_warns_at_once():
    with pytest.warns(UserWarning, match="never join all workers: no path leads from 2, 3"):
        wrapped(networks.Cycle([PAIRS], 4))


@pytest.mark.parametrize(
    ("start", "rounds", "named"), [(0, 20, "0 to 19"), (0, None, "0 to 255"), (9, None, "256 to 511")]
)
def test_any_other_warns_after_a_long_stretch(start, rounds, named):
    model, optimizer = wrapped(networks.Partition(networks.Complete(4), start, 9999), local_steps=1, rounds=rounds)
    with pytest.warns(UserWarning, match=f"links of rounds {named} do not join"):
        run(model, optimizer, int(named.split()[-1]) + 1)


@pytest.mark.parametrize("end", ["state_dict", "finish", "consensus"])
def test_workers_that_end_far_apart_warn(end):
    network, model = networks.Partition(networks.Complete(4), 2, 9999), nn.Linear(1, 1)
    if end == "state_dict":
        model, optimizer = wrapped(network, model, local_steps=1)
    else:
        optimizer = DecentralizedOptimizer(model, network, rounds=100 + 50 * (end == "finish"), local_steps=1, lr=0.1)
    run(optimizer.workers, optimizer, 100)
    with pytest.warns(UserWarning, match="The workers are far apart"):
        getattr(model if end == "state_dict" else optimizer, end)()


def test_a_run_that_comes_together_does_not_warn():
    network = networks.Leave(networks.Partition(networks.RandomMatching(4), 0, 50), [0], at=0)
    with warnings.catch_warnings(action="error"):
        model, optimizer = wrapped(network, local_steps=1, rounds=300)
        assert run(model, optimizer, 300).eval()(torch.ones(1, 1)).item() == pytest.approx(11 / 3, abs=0.1)


@pytest.mark.parametrize("loss", [torch.square, torch.abs])
@pytest.mark.parametrize(("method", "scale"), [("optimal", 1), ("zo_sadom", 1000)])
def test_a_method_warns_of_a_loss_that_is_not_lipschitz(loss, method, scale):
    x = torch.randn(48, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    optimizer = DecentralizedOptimizer(
        nn.Linear(12, 1).double(), networks.Ring(4), method=method, rounds=5, weight_decay=0.1
    )

    def closure():
        optimizer.zero_grad()
        losses = scale * loss(optimizer.workers(x)[:, 0] - x[:, 0])
        losses.mean().backward()
        return losses

    warns = pytest.warns(UserWarning, match="assumes a Lipschitz loss, but the gradients have grown")
    with warns if loss is torch.square else warnings.catch_warnings(action="error"):
        for _ in range(40):
            optimizer.step(closure)


def test_the_command_names_that_cause_too(command):
    run = command("problem=least_squares data=diabetes method=optimal", ok=False)
    assert "Lipschitz" in run.err
    assert "Lower lr" not in run.err


@pytest.mark.parametrize(("count", "kind"), [(16, networks.OnePeerExponential), (12, networks.RandomMatching)])
def test_num_workers_alone_sends_under_an_eighth_of_all_reduce(count, kind):
    model = nn.Sequential(nn.Linear(100, 100), nn.ReLU(), nn.Linear(100, 1))
    size = sum(p.numel() for p in model.parameters())
    model, optimizer = decentralize(model, optim.Adam(model.parameters()), num_workers=count)
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.randn(count, 100)).square().mean().backward()
        optimizer.step()
    assert (type(optimizer.network), optimizer.round) == (kind, 3)
    assert optimizer.bytes_sent < 3 * 2 * (count - 1) * 4 * size / 8


def test_what_is_given_beside_num_workers_counts():
    assert wrapped(num_workers=4, local_steps=3)[1].local_steps == 3
    assert wrapped(networks.Ring(4), num_workers=4)[1].local_steps == 8
    assert wrapped(num_workers=4, method="gossip")[1].local_steps == 8
    assert wrapped(num_workers=1)[1].network.num_workers == 1
    with pytest.raises(ValueError, match="num_workers is 5, but the network has 4"):
        wrapped(networks.Ring(4), num_workers=5)
    with pytest.raises(TypeError, match="or num_workers="):
        wrapped()
