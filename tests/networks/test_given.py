"""A user's own mixing weights, against x ← A x."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Data

from tests import reference
from tests.helpers import make, rows_of, same, toy, train
from torchdec import methods, networks

X, Y = toy()
A = np.array([[0.65, 0.3, 0, 0.05], [0.3, 0.6, 0.1, 0], [0, 0.1, 0.7, 0.2], [0.05, 0, 0.2, 0.75]])
ARCS = torch.tensor(A).nonzero().T


def graph():
    return nx.from_numpy_array(A)


class Subclass(networks.Network):
    def gossip_matrix(self, k):
        return torch.tensor(np.eye(4) - A)


class Lazy(networks.Ring):
    def gossip_matrix(self, k):
        return 0.1 * super().gossip_matrix(k)


def assert_mixes_with(network, matrices, method=methods.Gossip):
    optimizer = make(method(schedule="constant"), network=network, lr=0.1, local_steps=1, weight_decay=0)
    x, gradient = rows_of(optimizer).numpy(), reference.hinge_subgradient(X, Y, 4)
    for k in range(10):
        x = matrices[k % len(matrices)] @ (x - 0.1 * gradient(x))
    same(rows_of(train(optimizer, X, Y)), torch.tensor(x), 1e-7)


@pytest.mark.parametrize(
    "build",
    [
        *(lambda form=form: networks.FromMatrix(form(A)) for form in (np.array, sparse.csr_array, np.ndarray.tolist)),
        lambda: networks.FromMatrix(torch.tensor(A).float()),
        lambda: networks.FromMatrix([torch.tensor(A).to_sparse()]),
        lambda: networks.FromMatrix(torch.tensor(A)[None]),
        lambda: networks.Cycle([graph()], 4, weights="given"),
        lambda: networks.Cycle([Data(edge_index=ARCS, edge_weight=torch.tensor(A[A > 0]))], 4, weights="given"),
        lambda: networks.Cycle([Data(adj=torch.tensor(A))], 4, weights="given"),
        lambda: networks.FromFunction(lambda k: graph(), 4, weights="given"),
        lambda: Subclass(4),
    ],
)
def test_every_spelling_mixes_with_the_matrix(build):
    assert_mixes_with(build(), [A])
    assert build().chi(3) == pytest.approx(1 / (1 - np.linalg.norm(A - 1 / 4, 2) ** 2), rel=1e-6)


def test_a_list_repeats_and_a_subclass_may_scale_its_parent():
    assert_mixes_with(networks.FromMatrix([A, A @ A]), [A, A @ A])
    assert_mixes_with(Lazy(4), [np.eye(4) - 0.1 * networks.Ring(4).gossip_matrix(0).to_dense().numpy()])


def test_the_links_that_survive_a_fault_keep_their_weights():
    apart = A * np.kron(np.eye(2), np.ones((2, 2)))
    apart += np.diag(1 - apart.sum(axis=1))
    for network in (networks.FromMatrix(A), Subclass(4)):
        assert_mixes_with(networks.Partition(network, 1, 9), [A, *[apart] * 8, A])


def test_a_doubly_stochastic_matrix_that_is_not_symmetric_is_one_way():
    turning = 0.5 * np.eye(4) + 0.3 * np.roll(np.eye(4), 1, 0) + 0.2 * np.roll(np.eye(4), -1, 0)
    assert_mixes_with(networks.FromMatrix(turning), [turning], methods.Push)
    with pytest.raises(ValueError, match=r"weights that are not symmetric.*'push'"):
        make("gossip", network=networks.FromMatrix(turning))


def test_weights_that_would_be_ignored_or_never_agree_are_warned_of(recwarn):
    networks.Cycle([graph()], 4, weights="metropolis")
    networks.Cycle([nx.cycle_graph(4)], 4)
    networks.FromMatrix(np.full((2, 2), 0.5))
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    with pytest.warns(UserWarning, match="edge weights, which are not used"):
        assert networks.Cycle([graph()], 4).chi() == networks.Ring(4).chi()
    with pytest.warns(UserWarning, match="'tracked' uses the network's links, but not its weights"):
        make("tracked", network=networks.FromMatrix(A))
    with pytest.warns(UserWarning, match="oscillates"):
        networks.FromMatrix([[0, 1], [1, 0]])


def test_a_checkpoint_is_of_its_weights():
    saved = make(network=networks.FromMatrix(A)).state_dict()
    with pytest.raises(ValueError, match="another model, network or method"):
        make(network=networks.FromMatrix((A + np.eye(4)) / 2)).load_state_dict(saved)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: networks.FromMatrix(2 * A), "row 0 sums to 2"),
        (lambda: networks.FromMatrix(A * np.nan), "sums to nan"),
        (lambda: networks.FromMatrix(A[:3]), "must be square"),
        (lambda: networks.FromMatrix([]), "must be square"),
        (lambda: networks.FromMatrix([A, np.eye(3)]), "one size"),
        (lambda: networks.FromMatrix([[1.5, -0.5], [-0.5, 1.5]]), "the weight -0.5"),
        (lambda: networks.Cycle([nx.from_numpy_array(9 * A)], 4, weights="given"), "worker 1's links sum to 3.6"),
        (lambda: networks.Cycle([nx.cycle_graph(4)], 4, weights="given"), "needs a number"),
        (lambda: networks.Cycle([ARCS], 4, weights="given"), "needs a number"),
        (lambda: networks.Ring(4, weights="given"), "must be one of metropolis, laplacian;"),
    ],
)
def test_bad_weights(build, message):
    with pytest.raises(ValueError, match=message):
        build()
