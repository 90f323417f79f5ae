"""Overlap in one process: what it leaves as it was, and what still converges."""

import pytest
import torch

from tests import reference
from tests.helpers import linear, make, rows_of, same, svm_objective, svm_optimum, toy, train, wrapped
from torchdec import methods, networks

X, Y = toy()


@pytest.mark.parametrize(
    "variant", ["merged", *(name for name, kind in methods.BY_NAME.items() if kind.overlap == "early")]
)
def test_an_early_message_changes_no_iterate(variant):
    plain, early = (
        train(make(variant, network=networks.RandomGeometric(4, 0.8), overlap=on), X, Y) for on in (False, True)
    )
    same(rows_of(early), rows_of(plain))
    assert early.bytes_sent == plain.bytes_sent


def test_a_late_message_is_mixed_in_after_the_next_steps():
    network = networks.RandomMatching(4)
    optimizer = make(methods.Gossip(schedule="constant"), network=network, lr=0.1, weight_decay=0, overlap=True)
    x, gradient, in_flight = rows_of(optimizer).numpy(), reference.hinge_subgradient(X, Y, 4), 0
    for k in range(10):
        for _ in range(3):
            x = x - 0.1 * gradient(x)
        x = x - in_flight
        in_flight = network.gossip_matrix(k).to_dense().numpy() @ x
    same(rows_of(train(optimizer, X, Y)), torch.tensor(x), 1e-13)


@pytest.mark.parametrize("name", [name for name, kind in methods.BY_NAME.items() if kind.overlap == "late"])
def test_with_late_messages_every_worker_reaches_the_optimum(name):
    model, options = linear(zero=True), {"method": name, "rounds": 300, "local_steps": 1, "overlap": True}
    if methods.BY_NAME[name].local_optimizer == "required":
        _, optimizer = wrapped(model, torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.5), **options)
    else:
        optimizer = make(options.pop("method"), model, weight_decay=0.5, **options)
    assert svm_objective(rows_of(train(optimizer, X, Y)), X, Y, 0.5).max() < 1.03 * svm_optimum(X, Y, 0.5)


@pytest.mark.parametrize("name", ["optimal", "tracked"])
def test_a_parameter_that_thaws_in_mid_round_resumes_exactly(name):
    def frozen():
        model = linear()
        model.bias.requires_grad = False
        return make(name, model, overlap=True, lr=0.1 if name == "tracked" else None)

    first, second = train(frozen(), X, Y, 4), frozen()
    for optimizer in (first, second):
        optimizer.workers.bias.requires_grad = True
    second.load_state_dict(train(first, X, Y, 1).state_dict())
    same(rows_of(train(second, X, Y)), rows_of(train(first, X, Y)))
    assert (first.workers.bias != linear().bias).all()


@pytest.mark.parametrize("name", ["optimal", "proxskip", "admm"])
def test_a_message_in_flight_does_not_reach_weights_that_were_loaded_since(name):
    model = linear()
    plain = torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.1)
    model, optimizer = wrapped(model, plain, method=name, rounds=9, overlap=True)
    train(optimizer, X, Y, 7)
    model.load_state_dict(linear(zero=True).state_dict())
    with pytest.warns(UserWarning, match="starts again"):
        train(optimizer, X, Y, 8, loss=lambda output, *_, **__: 0 * output)
    assert not rows_of(optimizer).any()
