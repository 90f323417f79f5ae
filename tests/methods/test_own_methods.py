"""A user's own method, in the library."""

import numpy as np
import pytest
import torch

from tests import mine, reference
from tests.helpers import make, rows_of, same, toy, train
from torchdec import methods, networks
from torchdec.methods import steps

X, Y = toy()


def method(**hooks):
    return type("Own", (methods.Method,), hooks)()


def average(self, b, message, neighbours, clock):
    b.x = b.x - neighbours.gossip(message[0])


def test_assignments_mean_what_the_equations_do():
    optimizer = make(mine.Tracking(), network=mine.Turning(4), lr=0.1)
    x, y, before, g = rows_of(optimizer).numpy(), 0, 0, reference.hinge_subgradient(X, Y, 4)
    for k in range(0, 10, 2):
        first, second = (np.eye(4) - optimizer.network.gossip_matrix(at).to_dense().numpy() for at in (k, k + 1))
        y, before = first @ (y + g(x) + 0.1 * x - before), g(x) + 0.1 * x
        x = second @ (x - 0.1 * y)
    same(rows_of(train(optimizer, X, Y)), torch.tensor(x), 1e-12)


@pytest.mark.parametrize(
    ("local", "kind"),
    [
        (lambda b: steps.plain(b, 0.1, pull=b.state.y), torch.optim.SGD),
        (lambda b: steps.with_optimizer(b, 0.1, torch.optim.Adam, pull=b.state.y), torch.optim.Adam),
    ],
)
def test_the_shared_local_steps_beside_a_methods_own_state(local, kind):
    own = method(
        start=lambda self, b, clock: setattr(b.state, "y", torch.full_like(b.x, 0.2)),
        local_step=lambda self, b, clock: local(b),
        receive=average,
    )
    first, second = (make(own, network=networks.Ring(1), l1=0.03) for _ in range(2))
    x = rows_of(first)
    second.load_state_dict(train(first, X, Y, 7).state_dict())
    plain = kind([x], lr=0.1, weight_decay=0.1)
    for _ in range(30):
        x.grad = torch.tensor(reference.hinge_subgradient(X, Y, 1, 0.03)(x.numpy())) - 0.2
        plain.step()
    same(rows_of(train(second, X, Y)), x, 1e-9)


def changes_its_message(self, b, message, neighbours, clock):
    b.x -= b.state.gradient
    neighbours.gossip(message[0])


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"receive": changes_its_message}, "before you change"),
        ({"receive": lambda self, b, message, near, clock: near.gossip(near.gossip(message[0]))}, "second exchange"),
        ({"send": lambda self, b, clock: b.x}, "a tuple of tensors"),
        ({"assumes": ("smooth",)}, "must be one of a fixed network"),
        ({"exchanges": lambda self, b, iteration: 0}, "at least 1"),
        ({"receive": lambda self, b, *_: setattr(b, "x", b.x[0])}, r"must stay \[4, 4\]"),
        ({"start": lambda self, b, clock: setattr(b.state, "v", torch.zeros(9))}, "block.state.v cannot be saved"),
        ({"start": lambda self, b, clock: setattr(b.state, "past", [])}, "block.state.past cannot be saved"),
    ],
)
def test_what_would_differ_on_several_ranks_is_refused_on_one(hooks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(make(method(**{"receive": average, **hooks})), X, Y).state_dict()
