"""Every method through `decentralize`, against `DecentralizedOptimizer`."""

import copy
import warnings

import pytest
import torch

from tests import helpers
from tests.helpers import METHODS, rows_of, same
from torchdec import decentralize, losses, methods, networks

pytestmark = pytest.mark.filterwarnings("ignore:The method .* (assumes|ignores lr)")
X, Y = helpers.toy()


class Own(methods.Method):
    def start(self, block, clock):
        block.state.mean = block.x

    def local_step(self, block, clock):
        return methods.steps.plain(block, block.lr / (clock.k + 1))

    def receive(self, block, message, neighbours, clock):
        block.x = block.x - neighbours.gossip(message[0])
        block.state.mean = block.state.mean.lerp(block.x, 0.5)

    def answer(self, block, clock):
        return block.state.mean


# Without options, gossip works around the optimizer, whose weight decay is not a proximal step.
OWN_STEP = [*(helpers.VARIANTS[name] for name in METHODS if name != "gossip"), methods.Gossip(schedule="sqrt"), Own()]


def script(method, workers=4, **options):
    model = helpers.linear()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, weight_decay=0.1)
    options = {"rounds": 10, "local_steps": 3, **options}
    return decentralize(model, optimizer, networks.Ring(workers), method=method, **options)


def train(model, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        rows = losses.hinge(model(X), Y, reduction="none")
        rows.mean().backward()
        return rows

    for _ in range(steps):
        optimizer.step(closure)
    return rows_of(optimizer)


def flat(state):
    return torch.cat([value.flatten() for value in state.values()])


@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize("method", OWN_STEP, ids=str)
def test_both_front_ends_give_the_same_answers(method, l1):
    model, optimizer = script(method, l1=l1)
    expected = rows_of(helpers.train(helpers.make(method, lr=0.05, l1=l1), X, Y))
    same(train(model, optimizer, 30), expected, 1e-10)
    same(flat(model.state_dict()), expected.mean(0), 1e-10)
    same(model.eval()(X)[:, 0], torch.from_numpy(helpers.with_ones(X)) @ expected.mean(0), 1e-10)


def test_one_worker_is_evaluated_at_its_answer_too():
    model, optimizer = script("optimal", workers=1)
    (answer,) = train(model, optimizer, 20)
    assert not torch.allclose(model.weight.flatten(), answer[:-1])
    same(flat(model.state_dict()), answer)
    same(model.eval()(X)[:, 0], X @ answer[:-1] + answer[-1], 1e-12)


def test_the_papers_algorithm_reaches_the_optimum_of_an_svm():
    model = helpers.linear(zero=True)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.5)
    with pytest.warns(UserWarning, match="ignores lr") as caught:
        model, optimizer = decentralize(model, optimizer, networks.RotatingStar(4), method="optimal", rounds=400)
        answers = train(model, optimizer, 400 * 8)
    assert len(caught) == 1
    assert helpers.svm_objective(answers.mean(0), X, Y, 0.5)[0] < 1.005 * helpers.svm_optimum(X, Y, 0.5)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(torch.optim.Adam, {}), (torch.optim.SGD, {"momentum": 0.9}), (torch.optim.SGD, {"maximize": True})],
)
def test_an_optimizer_that_the_method_cannot_honour_is_refused(kind, options):
    model = helpers.linear()
    optimizer = kind(model.parameters(), lr=0.1, weight_decay=0.1, **options)
    with pytest.raises(ValueError, match=r"cannot honour.*'corrected' and 'gossip'"):
        decentralize(model, optimizer, networks.Ring(4), method="damped", rounds=5)
    assert model.weight.shape == (1, 3)


def test_momentum_that_a_scheduler_turns_on_is_refused():
    model, optimizer = script("damped")
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=30)
    with pytest.raises(ValueError, match="cannot honour SGD with momentum"):
        train(model, optimizer, 1)


def test_rounds_are_needed_only_where_the_steps_depend_on_them():
    same(train(*script(Own(), rounds=None), 12), train(*script(Own()), 12))
    with pytest.raises(ValueError, match="Pass rounds="):
        script("damped", rounds=None)

    class Falling(Own):
        def local_step(self, block, clock):
            return methods.steps.plain(block, 1 - clock.k / clock.K)

    with pytest.raises(ValueError, match="Pass rounds="):
        train(*script(Falling(), rounds=None), 1)


def test_l1_around_an_optimizer_reaches_the_optimum():
    model = helpers.linear()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
    model, optimizer = decentralize(model, optimizer, networks.Ring(4), rounds=300, local_steps=3, l1=0.1)
    optimum, _ = helpers.l1_svm_program(X.numpy(), Y.numpy(), 0.1)
    assert helpers.svm_objective(train(model, optimizer, 900), X, Y, l1=0.1).max() < 1.01 * optimum


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("method", ["optimal", "adaptive", "dcs", Own()], ids=str)
def test_the_two_state_dicts_resume_in_either_order(method, order):
    first = script(method)
    train(*first, 13)
    saved = [copy.deepcopy(part.state_dict()) for part in first]
    second = script(method)
    for part, state in list(zip(second, saved, strict=True))[::order]:
        part.load_state_dict(state)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The method .* assumes")
        same(train(*second, 17), train(*first, 17))


def test_new_weights_start_the_method_again():
    model, optimizer = script("optimal")
    train(model, optimizer, 12)
    weights = helpers.linear(zero=True).state_dict()
    model.load_state_dict(weights)
    same(flat(model.state_dict()), flat(weights))
    with pytest.warns(UserWarning, match="starts again"):
        train(model, optimizer, 1)


def test_an_edit_that_the_answer_misses_warns():
    model, optimizer = script("optimal")
    train(model, optimizer, 6)
    with torch.no_grad():
        model.weight.mul_(0.5)
    with pytest.warns(UserWarning, match="edited between steps"):
        train(model, optimizer, 1)


def test_a_copy_of_the_model_keeps_the_answer():
    model, optimizer = script("optimal")
    answers = train(model, optimizer, 12)
    copied = copy.deepcopy(model)
    train(model, optimizer, 6)
    same(flat(copied.state_dict()), answers.mean(0), 1e-12)


def test_a_second_optimizer_goes_on_from_the_firsts_answers():
    model, optimizer = script("optimal")
    answers = train(model, optimizer, 30)
    _, second = decentralize(model, torch.optim.Adam(model.parameters()), networks.Ring(4))
    same(rows_of(second), answers)
