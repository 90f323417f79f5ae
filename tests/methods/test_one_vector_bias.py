"""On convex problems with unlike shards, `one_vector` ends where the same optimizer ends on the pooled rows."""

from functools import partial

import pytest
import torch
from torch import nn, optim

from experiments import cases
from torchdec import decentralize, networks

OPTIMIZERS = {
    "SGD": partial(optim.SGD, lr=0.002),
    "momentum": partial(optim.SGD, lr=0.0002, momentum=0.9),
    "Adam": partial(optim.Adam, lr=0.004),
    "AdamW": partial(optim.AdamW, lr=0.004, weight_decay=0.1),
}


def problem(outputs=2):
    """Two of eight workers have other targets and other features, and so far larger gradients."""
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(8, 6, width, generator=generator, dtype=torch.float64) for width in (3, outputs))
    x[:2] *= torch.tensor([2.0, 0.5, 1.0])
    y[:2] += 3 * x[:2, :, :1]
    return x.flatten(0, 1), y.flatten(0, 1) / 4


def distance(kind, network, steps, outputs=2, weight=None, slower=1, **options):
    """From the least squares solution, at which the run starts."""
    x, y = problem(outputs)
    roots = torch.tensor(weight or [1.0] * 8, dtype=torch.float64).repeat_interleave(6)[:, None].sqrt()
    exact = torch.linalg.lstsq(roots * x, roots * y).solution.T
    model = nn.Linear(3, outputs, bias=False).double()
    model.weight.data.copy_(exact)
    optimizer = OPTIMIZERS[kind](model.parameters())
    optimizer.param_groups[0]["lr"] /= slower
    model, optimizer = decentralize(model, optimizer, network, rounds=steps // 8, weight=weight, **options)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().sum(dim=1).mean().div(2).backward()
        optimizer.step()
    return float((model.state_dict()["weight"] - exact).norm() / exact.norm())


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_error_falls_with_the_step_size(kind):
    rare = cases.network("rare_bridge", 8)
    network = networks.Cycle([rare.edge_index(0), rare.edge_index(9)], 8)
    large, small = (distance(kind, network, 600 * slower, slower=slower, decay=False) for slower in (1, 4))
    assert small < min(large / 2.5, 0.06)


@pytest.mark.parametrize(
    "options", [{"weight": [1, 9, 1, 2, 1, 1, 4, 1]}, {"overlap": True}, {"outputs": 50, "compress": True}], ids=str
)
def test_adam_has_no_bias_with_the_options(options):
    assert distance("Adam", networks.RandomMatching(8), 1200, **options) < 0.01


def test_the_corrections_and_the_dual_variable_sum_to_zero():
    model = nn.Linear(3, 50).double()
    model, optimizer = decentralize(model, optim.Adam(model.parameters(), 0.01), cases.network("rare_bridge", 8))
    x, y = problem(50)
    for _ in range(8 * 22):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
    for block in optimizer._engine.blocks:
        for variable in (block.state.p, block.state.y):
            assert variable.sum(dim=0).abs().max() < 1e-12 < 1e-4 < variable.abs().max()


def test_a_rank_whose_weight_is_the_mean_sends_as_much_as_the_others():
    def sent(weight):
        model = nn.Linear(3, 2).double()
        model, optimizer = decentralize(model, optim.Adam(model.parameters()), networks.Ring(8), weight=weight)
        for _ in range(8):
            model(problem()[0]).sum().backward()
            optimizer.step()
        return optimizer.bytes_sent

    assert sent([1.0] * 8) == sent([*range(1, 9)])
