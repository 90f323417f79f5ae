"""`decay=`, `finish()` and the mean, in one process."""

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.helpers import linear, make, rows_of, same, step, toy, train, wrapped

X, Y = toy()
FALLING = [(1 - k / 4) ** 2 for k in range(4)]


def factors(attach, saved=None, **options):
    """Each step's length, as a share of what the groups' lr would give."""
    model = nn.Linear(1, 1, bias=False).double()
    _, optimizer = wrapped(model, torch.optim.SGD(model.parameters(), 1.0), rounds=4, local_steps=1, **options)
    scheduler = attach(optimizer)
    found = []
    while optimizer.round < 4:
        before = model.weight.mean().item()
        optimizer.zero_grad()
        model(torch.ones(4, 1).double()).mean().backward()
        optimizer.step()
        found.append((before - model.weight.mean().item()) / optimizer.param_groups[0]["lr"])
        if saved and optimizer.round == 1:
            optimizer.load_state_dict(saved(optimizer.state_dict()))
        if type(scheduler) is lr_scheduler.StepLR:
            scheduler.step()
    return pytest.approx(found)


def test_rounds_lower_the_step_size_unless_a_scheduler_or_decay_says_otherwise():
    assert factors(lambda optimizer: None) == FALLING
    assert factors(lambda optimizer: None, decay=False) == [1] * 4
    assert factors(lambda optimizer: lr_scheduler.StepLR(optimizer, 1)) == [1] * 4
    assert factors(lambda optimizer: lr_scheduler.StepLR(optimizer.optimizer, 1), decay=True) == FALLING
    assert factors(lr_scheduler.ReduceLROnPlateau) == [1] * 4


def test_a_run_of_an_earlier_release_goes_on_decaying_beside_its_scheduler():
    def released(saved):
        del saved["state"]["torchdec"]["always_decays"]
        return saved

    assert factors(lambda optimizer: lr_scheduler.StepLR(optimizer, 1), released) == FALLING
    assert factors(lambda optimizer: lr_scheduler.StepLR(optimizer, 1), lambda saved: saved) == [1] * 4


@pytest.mark.parametrize("build", [lambda: make("optimal"), lambda: wrapped(linear(), method="damped", rounds=9)[1]])
def test_finish_gives_every_worker_the_mean_and_ends_the_run(build):
    optimizer = train(build(), X, Y, 7)
    mean = rows_of(optimizer).mean(dim=0)
    assert optimizer.finish() == optimizer.finish() == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="ended by finish"):
        step(optimizer, X, Y)
    same(rows_of(optimizer), mean.expand(4, 4), 1e-15)
    same(torch.cat([p.flatten() for p in optimizer.model.parameters()]), mean, 1e-15)
    assert set(optimizer.traffic.values()) == {0}
    resumed = build()
    resumed.load_state_dict(optimizer.state_dict())
    assert train(resumed, X, Y, 2).steps == 9


def test_statistics_that_are_not_finite_stay_out_of_the_mean():
    model, _ = wrapped(nn.BatchNorm1d(3).double())
    model(torch.cat([X[:18], X[18:] * torch.nan]))
    with pytest.warns(UserWarning, match="not finite at some workers"):
        same(model.state_dict()["running_mean"], 0.1 * X[:18].mean(dim=0), 1e-12)
