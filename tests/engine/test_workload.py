"""Workers with unequal steps and weights, against closed forms and a literal transcription."""

import copy

import numpy as np
import pytest
import torch

from tests import mine
from tests.compressors.test_compressors import squared
from tests.helpers import linear, make, rows_of, same, step, toy, train, with_ones, wrapped
from torchdec import networks

X, Y = toy(4)
STEPS, WEIGHTS = [6, 6, 4, 1], [1, 5, 2, 0.5]


def optimum(weights=(1, 1, 1, 1), r=0.5):
    """Of the squared error, with a factor on each worker's rows."""
    a, share = with_ones(X), np.repeat(np.array(weights) / np.sum(weights) / 6, 6)
    return torch.tensor(np.linalg.solve(2 * (a.T * share) @ a + r * np.eye(4), 2 * (a.T * share) @ Y.numpy()))


def errors(outputs, y, weight=None, reduction="none"):
    return (outputs[:, 0] - y).square()


def build(kind, **options):
    options = {"network": networks.Complete(4), "rounds": 150, "local_steps": 6} | options
    if isinstance(kind, str):
        return make(kind, lr=0.03, weight_decay=0.5, **options)
    model = linear()
    return wrapped(model, kind(model.parameters(), 0.02, weight_decay=0.5), **options)[1]


@pytest.mark.parametrize("kind", ["tracked", "gossip", torch.optim.SGD, torch.optim.Adam], ids=str)
@pytest.mark.parametrize("options", [{"local_steps": STEPS}, {"local_steps": STEPS, "weight": WEIGHTS}], ids=len)
def test_fewer_steps_count_the_same_and_a_weight_counts_as_it_says(kind, options):
    expected = optimum(options.get("weight", (1, 1, 1, 1)))
    assert (optimum(WEIGHTS) - optimum()).abs().max() > 0.1 < (optimum(STEPS) - optimum()).abs().max()
    same(rows_of(train(build(kind, **options), X, Y, loss=errors)), expected.expand(4, 4), 0.012)


def test_a_slow_worker_uses_each_gradient_for_several_steps():
    optimizer = build(torch.optim.SGD, method="gossip", local_steps=STEPS, rounds=None)
    x = rows_of(optimizer)
    a, y = torch.tensor(with_ones(X)).view(4, 6, 4), Y.view(4, 6)
    fresh = {6: range(6), 4: (0, 1, 3, 4), 1: (0,)}
    g = torch.zeros_like(x)
    for t in range(6):
        for i, count in enumerate(STEPS):
            if t in fresh[count]:
                g[i] = 2 * a[i].T @ (a[i] @ x[i] - y[i]) / 6
        x = x - 0.02 * (g + 0.5 * x)
    same(rows_of(train(optimizer, X, Y, 6, errors)), x.mean(dim=0).expand(4, 4), 1e-12)


@pytest.mark.parametrize("kind", ["tracked", "optimal", mine.Tracking(), torch.optim.Adam], ids=str)
def test_a_checkpoint_in_mid_round_holds_the_gradients_that_are_used_again(kind):
    def new():
        options = {"local_steps": STEPS, "weight": WEIGHTS, "rounds": 4, "compress": True}
        return build(kind, **options) if isinstance(kind, str | type) else make(kind, lr=0.03, **options)

    first = train(new(), X, Y, 8, squared)
    second = new()
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    same(rows_of(train(second, X, Y, loss=squared)), rows_of(train(first, X, Y, loss=squared)))


def test_equal_steps_and_weights_change_nothing():
    plain = train(build(torch.optim.Adam, rounds=3), X, Y)
    same(rows_of(train(build(torch.optim.Adam, rounds=3, local_steps=[6] * 4, weight=[7] * 4), X, Y)), rows_of(plain))
    same(rows_of(train(build(torch.optim.Adam, rounds=3, weight=640), X, Y)), rows_of(plain))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"local_steps": [1, 2]}, "one for each of the 4 workers"),
        ({"local_steps": [1, 2, 0, 1]}, "Each entry of local_steps"),
        ({"weight": 0}, "weight must be a finite number above 0"),
        ({"weight": [1, 2, float("nan"), 1]}, "Each entry of weight"),
        ({"min_sites": 2}, "needs peers="),
        ({"decay": True, "rounds": None}, "needs rounds="),
        ({"decay": False, "method": "damped"}, "cannot have decay=False"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        wrapped(linear(), **{"rounds": 5} | options)


def test_a_method_that_would_cancel_a_weight_refuses_it():
    with pytest.raises(ValueError, match=r"weight= needs torch\.optim\.SGD"):
        step(build(torch.optim.Adam, method="corrected", weight=WEIGHTS), X, Y)
