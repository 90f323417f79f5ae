"""What a method can read of a round, against dense matrices and dictionaries of links."""

import numpy as np
import pytest
import torch

from tests.helpers import make, rows_of, same, toy, train
from tests.methods.test_own_methods import average, method
from torchdec import methods, networks
from torchdec.methods import Message

X, Y = toy(6)
ONE_WAY = networks.Cycle([torch.tensor([[0, 1, 2, 3, 4, 5, 0, 0, 3], [1, 2, 3, 4, 5, 0, 2, 3, 2]])], 6)


def run(network, **hooks):
    return train(make(method(**{"one_way": True, **hooks}), network=network, lr=0.1), X, Y)


def plain_step(self, block, clock):
    return methods.steps.plain(block, 0.1)


def test_each_neighbours_row_gives_the_gossip_step():
    def by_link(self, block, message, neighbours, clock):
        theirs = neighbours.each(message[0])
        mine = block.x[neighbours.worker]
        same(neighbours.sent(message[0]), mine)
        same(theirs, block.x[neighbours.ends.neighbour])
        np.testing.assert_allclose(neighbours.distances(message[0]), (theirs - mine).square().mean(dim=1).sqrt())
        block.x = block.x + neighbours.sum(neighbours.weight * (theirs - mine))

    network = networks.LinkLoss(networks.RotatingStar(6), 0.7)
    assert not all(network.edge_index(k).numel() for k in range(10))
    same(*(rows_of(run(network, local_step=plain_step, receive=own)) for own in (by_link, average)), 1e-14)


@pytest.mark.parametrize("is_given", [False, True])
def test_pull_is_row_stochastic_and_push_column_stochastic(is_given):
    entries = torch.eye(6, dtype=torch.float64).index_put(tuple(ONE_WAY.edge_index(0).flip(0)), torch.ones(9).double())
    if is_given:
        entries *= torch.rand(6, 6) + 0.1
        entries /= entries.sum(dim=1, keepdim=True)
    rounds = []

    def receive(self, block, message, neighbours, clock):
        (x,) = message
        mean, mass = neighbours.push(x)
        same(neighbours.pull(x), entries / entries.sum(dim=1, keepdim=True) @ x, 1e-14)
        same(mass * mean, entries / entries.sum(dim=0) @ x, 1e-14)
        same(
            neighbours.sum(neighbours.weight * (neighbours.each(x) - x[neighbours.worker])),
            neighbours.pull(x) - x,
            1e-14,
        )
        rounds.append(clock.k)

    run(networks.FromMatrix(entries) if is_given else ONE_WAY, local_step=plain_step, receive=receive)
    assert len(rounds) == 10


def test_link_state_follows_its_links_and_a_new_link_has_zeros():
    network, ages = networks.LinkLoss(networks.Complete(6), 0.4), [{}]

    def start(self, block, clock):
        block.link_state.age = torch.zeros(len(block.neighbours.worker), dtype=torch.long)
        block.link_state.unread = np.ones(len(block.neighbours.worker))

    def send(self, block, clock):
        ends = block.neighbours.ends
        return Message(control=torch.tensor(10 * ends.worker + ends.neighbour)[:, None], by_link=True)

    def receive(self, block, message, neighbours, clock):
        arcs = list(zip(neighbours.worker.tolist(), neighbours.ends.neighbour.tolist(), strict=True))
        assert neighbours.each(message[0])[:, 0].tolist() == [10 * j + i for i, j in arcs]
        block.link_state.age = block.link_state.age + 1
        ages.append(dict(zip(arcs, block.link_state.age.tolist(), strict=True)))
        assert ages[-1] == {(i, j): ages[-2].get((i, j), 0) + 1 for i, j in network.edge_index(clock.k).T.tolist()}
        if clock.k == 3:
            assert block.link_state.unread.tolist() == [age == 4 for age in ages[-1].values()]

    saved = run(network, start=start, send=send, receive=receive).state_dict()["links"][0]
    assert (
        dict(
            zip(
                zip(saved["worker"].tolist(), saved["neighbour"].tolist(), strict=True),
                saved["age"].tolist(),
                strict=True,
            )
        )
        == ages[-1]
    )


def setting(name, make_value):
    return {"start": lambda self, block, clock: setattr(block.link_state, name, make_value(block))}


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"send": lambda self, block, clock: (block.x.to_sparse(),)}, r"send\(\) returned a sparse tensor"),
        ({"send": lambda self, block, clock: Message(parameters=block.x, by_link=True)}, r"shape \[12, anything\]"),
        ({"send": lambda self, block, clock: Message(weights=block.x)}, "label must be one of parameters"),
        (setting("z", lambda block: block.x), "a row for each of the 12 link ends"),
        (setting("worker", lambda block: block.neighbours.worker), "Choose another"),
        ({"receive": lambda self, block, *_: block.link_state.z}, "has no variable 'z'"),
        ({"receive": lambda self, block, message, near, clock: near.sum(block.x)}, "each of the 12 link ends"),
        ({"receive": lambda self, block, message, near, clock: near.each(block.x + 1)}, "only what send"),
        ({"send": lambda self, block, clock: block.neighbours.each(block.x)}, "only what send"),
        ({"overlap": "soon"}, "must be one of early, late"),
    ],
)
def test_misuse_is_named(hooks, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        run(networks.Ring(6), **{"receive": average, **hooks})
