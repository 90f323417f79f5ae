import math
import pickle
import random

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.utils import is_undirected, to_networkx

from tests import reference
from tests.helpers import same
from torchdec import networks
from torchdec.mixing import product
from torchdec.networks import spectrum
from torchdec.support.randomness import uniform

FIXED = [networks.Ring, networks.Torus, networks.Star, networks.Complete]
RANDOM = [networks.ErdosRenyi, networks.RandomGeometric, networks.MovingWorkers, networks.RandomMatching]
FAULTY = [
    lambda n, **options: networks.LinkLoss(networks.Torus(n, **options), 0.4, burst=3),
    lambda n, **options: networks.Partition(networks.Offline(networks.ErdosRenyi(n, **options), 0.3), 1, 3),
]
ALL = [*FIXED, networks.RotatingStar, networks.OnePeerExponential, *RANDOM, *FAULTY]


def graph(network, k=0):
    return to_networkx(network.graph(k), to_undirected=True)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("n", [1, 2, 3, 12])
@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
def test_the_gossip_matrix_is_that_of_the_graph(kind, n, weights):
    network = kind(n, weights=weights)
    for k in (0, 2, 1000):
        assert is_undirected(network.edge_index(k), num_nodes=n)
        a = nx.to_numpy_array(graph(network, k), nodelist=range(n))
        assert a.sum() == network.edge_index(k).shape[1]
        if weights == "metropolis":
            a /= 1 + np.maximum.outer(a.sum(0), a.sum(0))
        expected = np.diag(a.sum(0)) - a
        if weights == "laplacian" and a.any():
            expected /= np.linalg.eigvalsh(expected)[-1]
        assert network.gossip_matrix(k).is_sparse
        np.testing.assert_allclose(network.gossip_matrix(k).to_dense(), expected, atol=1e-12)


@pytest.mark.parametrize("kind", [*RANDOM, *FAULTY])
def test_rounds_depend_on_seed_and_number_alone(kind):
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    blocked, single, rounds = kind(12), kind(12), [500, 3, 128, 127, 3]
    single._block_size = 1
    forwards = [blocked.edge_index(k) for k in rounds]
    same(forwards[::-1], [pickle.loads(pickle.dumps(single)).edge_index(k) for k in rounds[::-1]])
    assert forwards[0].tolist() != forwards[1].tolist()
    same(torch.get_rng_state(), states[0])
    assert (np.random.get_state()[1] == states[1]).all()
    assert random.getstate() == states[2]


@pytest.mark.parametrize("kind", RANDOM)
def test_seeds_matter_and_old_rounds_are_dropped(kind):
    network = kind(40, seed=1)
    assert network.edge_index(0).tolist() != kind(40, seed=2).edge_index(0).tolist()
    for k in range(0, 2000, 100):
        network.edge_index(k)
    assert len(network._cache) <= 2


def test_keyed_numbers_are_uniform():
    draws = uniform(0, "test", np.arange(300)[:, None], np.arange(300))
    assert np.abs(np.sort(draws.ravel()) - np.linspace(0, 1, draws.size)).max() < 0.01
    assert abs(np.corrcoef(draws[1:].ravel(), draws[:-1].ravel())[0, 1]) < 0.02


def test_shapes():
    assert nx.utils.graphs_equal(graph(networks.Ring(7)), nx.cycle_graph(7))
    assert nx.utils.graphs_equal(graph(networks.Star(7)), nx.star_graph(6))
    assert nx.utils.graphs_equal(graph(networks.Complete(7)), nx.complete_graph(7))
    assert nx.is_isomorphic(graph(networks.Torus(12)), nx.grid_2d_graph(3, 4, periodic=True))
    assert [int(networks.RotatingStar(9).edge_index(k)[0].mode()[0]) for k in range(4)] == [6, 7, 8, 6]
    assert sorted(degree for _, degree in graph(networks.RandomMatching(7)).degree) == [0] + [1] * 6
    assert networks.OnePeerExponential(5, directed=True).edge_index(1).tolist() == [[0, 1, 2, 3, 4], [2, 3, 4, 0, 1]]
    assert networks.OnePeerExponential(8).chi(merge=3) == pytest.approx(1)


@pytest.mark.parametrize(
    ("network", "chance"),
    [
        (networks.ErdosRenyi(8, 0.3, redraws=0), 0.3),
        (networks.ErdosRenyi(8, 1.0), 1.0),
        (networks.RandomGeometric(8, 0.3, redraws=0), math.pi * 0.09 - 8 / 3 * 0.027 + 0.0081 / 2),
        (networks.RandomMatching(8), 1 / 7),
        (networks.LinkLoss(networks.Complete(8), 0.2), 0.8),
        (networks.LinkLoss(networks.Complete(8), 0.2, burst=3), 0.8),
        (networks.Offline(networks.Complete(8), 0.2, duration=2), 0.64),
    ],
    ids=repr,
)
def test_every_pair_has_the_stated_chance(network, chance):
    present = np.mean([spectrum._dense(network.links(k), 8) < 0 for k in range(4000)], axis=0)
    np.testing.assert_allclose(present, chance * (1 - np.eye(8)), atol=0.04)


def test_bursts_last_and_a_partition_heals():
    down = [not networks.LinkLoss(networks.Ring(2), 0.5, burst=10).links(k).first.size for k in range(200)]
    assert not (np.diff(np.flatnonzero(np.diff(down))) % 10).any()
    split = networks.Partition(networks.Complete(6), 2, 4, group=[0, 5])
    assert [nx.number_connected_components(graph(split, k)) for k in range(5)] == [1, 1, 2, 2, 1]
    one_way = networks.LinkLoss(networks.OnePeerExponential(50, directed=True), 0.5).edge_index(0)
    assert 10 < one_way.shape[1] < 40
    assert ((one_way[1] - one_way[0]) % 50 == 1).all()


def test_moving_workers_keep_most_links_and_draws_are_connected():
    now, soon, later = (set(graph(networks.MovingWorkers(50, speed=0.01), k).edges) for k in (0, 1, 300))
    assert len(now & soon) > 0.8 * len(now) > 2 * len(now & later)
    assert (
        networks.RandomGeometric(16, 0.45).chi(300) < math.inf == networks.RandomGeometric(16, 0.45, redraws=0).chi(300)
    )


@pytest.mark.parametrize("n", [9, 300])
def test_chi_in_closed_form(n):
    assert networks.RotatingStar(n).chi(3) == pytest.approx(n**2 / (2 * n - 1))
    assert networks.RotatingStar(n, weights="laplacian").chi(1) == pytest.approx(n**2 / (2 * n - 1))
    assert networks.Complete(n).chi() == pytest.approx(1)
    assert networks.RandomMatching(n).chi(5) == math.inf


@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
def test_chi_of_a_long_ring_without_a_dense_matrix(weights, monkeypatch):
    monkeypatch.delattr(spectrum, "_dense")
    sigma = 1 - (2 - 2 * math.cos(2 * math.pi / 5000)) / (3 if weights == "metropolis" else 4)
    assert networks.Ring(5000, weights=weights).chi() == pytest.approx(1 / (1 - sigma**2), rel=1e-5)


def test_sparse_and_dense_chi_agree(monkeypatch):
    cases = [(networks.RandomGeometric(60), 1), (networks.RandomMatching(60), 6)]
    dense = [network.chi(6, merge=merge) for network, merge in cases]
    assert dense[0] == pytest.approx(
        reference.tight_chi([cases[0][0].gossip_matrix(k).to_dense().numpy() for k in range(6)])
    )
    monkeypatch.setattr(spectrum, "_DENSE_UP_TO", 0)
    assert [network.chi(6, merge=merge) for network, merge in cases] == pytest.approx(dense)


def test_own_graphs_in_every_form():
    expected = torch.tensor([[0, 2], [2, 0]])
    shuffled = nx.Graph([(2, 0)])
    shuffled.add_nodes_from([3, 1])
    messy = [[2, 0, 0, 1], [0, 2, 2, 1]]
    forms = [
        expected.int(),
        expected.numpy(),
        messy,
        Data(edge_index=expected),
        Data(edge_index=expected, num_nodes=4),
        shuffled,
    ]
    for network in (networks.Cycle(forms, 4), networks.FromFunction(lambda k: forms[k % 6], 4)):
        same([network.edge_index(k) for k in range(8)], [expected] * 8)
    assert not networks.Cycle([torch.empty(2, 0), nx.empty_graph(4)], 4).gossip_matrix(1).to_dense().any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: networks.Ring(0), "num_workers"),
        (lambda: networks.Ring(4, weights="uniform"), "metropolis, laplacian"),
        (lambda: networks.Ring(4).edge_index(-1), "round"),
        (lambda: networks.Torus(10, rows=3), "equal rows"),
        (lambda: networks.ErdosRenyi(4, 1.5), "probability"),
        (lambda: networks.RandomGeometric(4, -1), "radius"),
        (lambda: networks.RandomMatching(4).chi(), r"chi\(rounds\)"),
        (lambda: networks.LinkLoss(networks.Ring(4), 1.0), "link loss"),
        (lambda: networks.Partition(networks.Ring(4), 5, 5), "stop"),
        (lambda: networks.Cycle([], 4), "empty"),
        (lambda: networks.Cycle([nx.path_graph(3)], 4), "3 nodes, but the network has 4"),
        (lambda: networks.Cycle([Data(num_nodes=5)], 4), "5 nodes"),
        (lambda: networks.Cycle([[[0, 4], [4, 0]]], 4), "links node 4"),
        (lambda: networks.Cycle([torch.ones(4, 4)], 4), r"shape \[2, links\]"),
        (lambda: networks.Cycle([[[0], [1]]], 4).gossip_matrix(0), "one-way"),
        (lambda: networks.FromFunction(lambda k: None, 4), "NoneType"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("multiply", [product.laplacian_product, product.on_device])
def test_both_products_are_the_matrix_product(multiply):
    network, v = networks.RandomGeometric(20), torch.randn(20, 3, dtype=torch.float64)
    near, far = network.links(0).arcs()
    ends = near, far, np.tile(network.links(0).weight, 2), near, 20
    same(multiply(v, *ends), network.gossip_matrix(0) @ v, 1e-12)
    assert not multiply(torch.full((20, 3), 1e6 / 3), *ends).any()


@pytest.mark.parametrize("form", ["adj_t", "adj", "dense"])
def test_links_held_as_an_adjacency_matrix(form):
    arcs = torch.tensor([[0, 1, 1], [1, 2, 3]])
    matrix = torch.zeros(4, 4).index_put(tuple(arcs), torch.ones(3))
    held = {"adj_t": {"adj_t": matrix.T.to_sparse()}, "adj": {"adj": matrix.to_sparse()}, "dense": {"adj": matrix}}
    assert networks.Cycle([Data(**held[form], num_nodes=4)], 4).edge_index(0).tolist() == arcs.tolist()
    with pytest.raises(ValueError, match="has 'edges', but no edge_index"):
        networks.Cycle([Data(edges=arcs, num_nodes=4)], 4)
