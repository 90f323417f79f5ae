"""Delays, pauses and departures in one process, and on ranks."""

import copy

import numpy as np
import pytest
import torch
import torch.distributed as dist

from experiments.jobs import on_ranks
from tests.engine.test_workload import X, Y, build, errors, optimum
from tests.helpers import make, result, rows_of, same, step, train
from torchdec import compressors, networks

CHANGING = networks.OnePeerExponential(4)
FAULTY = {
    "delay": lambda: networks.Delay(CHANGING, 3),
    "leave": lambda: networks.Leave(networks.Complete(4), [0], 2),
    "pause": lambda: networks.Offline(networks.Complete(4), 0.4, duration=2, pause=True),
    "all": lambda: networks.Leave(networks.Offline(networks.Delay(CHANGING, 2), 0.3, duration=2, pause=True), [3], 5),
}


@pytest.mark.parametrize("kind", ["tracked", "optimal", "admm", torch.optim.Adam], ids=str)
@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.filterwarnings("ignore:The method")
def test_a_delay_is_overlap_with_longer_rounds(kind, delay):
    network = networks.Ring(4) if kind == "optimal" else CHANGING
    delayed = build(kind, network=networks.Delay(network, delay), rounds=5 * delay, local_steps=2, compress=True)
    plain = build(kind, network=network, rounds=5, local_steps=2 * delay, overlap=True, compress=True)
    same(rows_of(train(delayed, X, Y)), rows_of(train(plain, X, Y)))
    assert (delayed.round, delayed.bytes_sent) == (5 * delay, plain.bytes_sent)


@pytest.mark.parametrize("kind", ["tracked", torch.optim.SGD], ids=str)
def test_those_who_stay_reach_their_own_optimum(kind):
    optimizer = build(kind, network=networks.Leave(networks.Complete(4), [0], 20), weight=[9, 1, 2, 3])
    left_with = rows_of(train(optimizer, X, Y, 20 * 6, errors))[0]
    train(optimizer, X, Y, loss=errors)
    same(rows_of(optimizer)[0], left_with)
    mean = torch.cat([p.flatten() for p in optimizer.consensus().parameters()])
    same(mean, optimum([0, 1, 2, 3]), 5e-3)
    assert optimizer.finish() == [1, 2, 3]


@pytest.mark.parametrize("kind", ["tracked", torch.optim.Adam], ids=str)
def test_a_worker_that_pauses_stands_still_and_then_takes_the_others_answer(kind):
    network = networks.Offline(networks.Complete(4), 0.2, duration=3, pause=True)
    optimizer = build(kind, network=network, local_steps=3, rounds=400)
    pauses = returns = 0
    for k in range(400):
        before, after = rows_of(optimizer), rows_of(train(optimizer, X, Y, 3, errors))
        is_away, stays_away = (network.attendance(at) > 0 for at in (k, k + 1))
        same(after[is_away & stays_away], before[is_away & stays_away])
        if (is_away & ~stays_away).any() and not is_away.all():
            returns += 1
            same(after[is_away & ~stays_away][0], after[~is_away].mean(dim=0), 1e-12)
        pauses += is_away.sum()
    assert returns > 20 < pauses
    same(torch.cat([p.flatten() for p in optimizer.consensus().parameters()]), optimum(), 0.06)


def faulty(name, kind="tracked", **more):
    options = {"rounds": 9, "local_steps": [2, 2, 1, 2], "compress": compressors.TopK(0.5)}
    return build(kind, network=FAULTY[name](), **options, **more)


@pytest.mark.parametrize("kind", ["tracked", torch.optim.Adam], ids=str)
@pytest.mark.parametrize("name", FAULTY)
def test_a_run_resumes_exactly(name, kind):
    first, second = train(faulty(name, kind), X, Y, 9), faulty(name, kind)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    same(rows_of(train(second, X, Y)), rows_of(train(first, X, Y)))
    same(second.consensus().state_dict(), first.consensus().state_dict())


def on_a_rank(rank):
    dist.init_process_group("gloo")
    found = {}
    for name in FAULTY:
        optimizer = train(faulty(name, process_group=dist.group.WORLD), X.chunk(2)[rank], Y.chunk(2)[rank])
        found[name] = rows_of(optimizer), optimizer.finish(), optimizer.model.state_dict()
    return found


def test_ranks_give_one_processs_result():
    ranks = on_ranks(on_a_rank, 2)
    for name in FAULTY:
        alone = train(faulty(name), X, Y)
        same(torch.cat([own[name][0] for own in ranks]), rows_of(alone), 1e-12)
        assert ranks[1][name][1] == alone.finish()
        same(ranks[1][name][2], alone.model.state_dict(), 1e-12)


def test_the_command_certifies_under_delays_and_pauses(command):
    found = result(command("network.num_workers=6 faults.delay=2 faults.offline=0.1 faults.pause=true exact=false"))
    assert found["certified_gap"] <= 0.001


def test_what_could_not_happen_on_machines_is_refused():
    ring = networks.Ring(4)
    with pytest.raises(ValueError, match="'optimal' cannot go on while workers pause or leave"):
        make("optimal", network=networks.Leave(ring, [1], 3))
    with pytest.raises(ValueError, match="'damped' cannot be used with a Delay"):
        make("damped", network=networks.Delay(ring, 2))
    with pytest.raises(ValueError, match="At least one must stay"):
        networks.Leave(networks.Leave(ring, [0, 1], 9), np.array([2, 3]), 3)
    with pytest.raises(ValueError, match="names worker 4"):
        networks.Leave(ring, [4], 3)
    step(make("damped", network=networks.Delay(ring, 0)), X, Y)


@pytest.mark.parametrize(
    "build_network",
    [
        networks.Torus,
        networks.RotatingStar,
        lambda n: networks.ErdosRenyi(n, 0.3, redraws=0, seed=2),
        lambda n: networks.LinkLoss(networks.Delay(networks.MovingWorkers(n, 0.5), 2), 0.3),
    ],
)
def test_a_resized_network_is_the_one_of_that_size(build_network):
    grown, expected = build_network(6).resized(9), build_network(9)
    assert grown.identity() == expected.identity()
    assert all(torch.equal(grown.edge_index(k), expected.edge_index(k)) for k in range(6))
