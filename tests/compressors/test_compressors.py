"""Compressors with any method: their bytes, the parts that they reach, and the optimum."""

import pytest
import torch

from tests import mine
from tests.helpers import linear, make, result, rows_of, same, toy, train, with_ones, wrapped
from tests.methods.test_one_vector import adam
from tests.methods.test_one_vector import train as train_script
from torchdec import compressors, methods, networks
from torchdec.compressors import Qsgd, RandomK, Sign, TopK

X, Y = toy(6, features=11)
A = torch.from_numpy(with_ones(X))
RIDGE = torch.linalg.solve(A.T @ A / len(A) + torch.eye(12), A.T @ Y / len(A))


def squared(output, target, weight, reduction):
    return (output[:, 0] - target) ** 2 / 2


def ridge(method, network=None, **options):
    options = {"rounds": 300, "local_steps": 1, "weight_decay": 1.0, "lr": 0.1} | options
    return train(make(method, linear(11), network or networks.Ring(6), **options), X, Y, loss=squared)


@pytest.mark.parametrize(("method", "vectors", "numbers"), [("diging", 2, 0), ("admm", 1, 0), ("tracked", 2, 2)])
def test_the_bytes_that_encode_returns_are_counted(method, vectors, numbers):
    plain, single = (ridge(method, rounds=20, compress=compress) for compress in (False, mine.Single()))
    assert single.bytes_sent == 20 * 12 * (vectors * 12 * 4 + numbers * 8)
    assert 0 < (rows_of(single) - rows_of(plain)).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("method", "network", "compress"),
    [
        *(("diging", networks.RandomMatching(6), own) for own in (True, TopK(0.1), RandomK(0.5), Sign())),
        *(("admm", networks.Ring(6), own) for own in (Qsgd(3), mine.Rounding())),
    ],
    ids=lambda own: own if isinstance(own, str) else type(own).__name__,
)
def test_lossy_compressors_reach_the_exact_optimum(compress, method, network):
    optimizer = ridge(
        method,
        network,
        lr=0.03 if method == "diging" else 0.1,
        rounds=600 if method == "diging" else 200,
        compress=compress,
    )
    same(rows_of(optimizer), RIDGE.expand(6, 12), 1e-3)


def test_the_default_method_takes_a_tenth_of_the_numbers_and_keeps_its_dual_at_zero():
    optimizer = ridge("tracked", networks.RotatingStar(6), lr=0.5, rounds=600, compress=TopK(0.1))
    same(rows_of(optimizer), RIDGE.expand(6, 12), 0.02)
    assert optimizer.state_dict()["state"][0]["y"].sum(dim=0).abs().max() < 1e-12


def test_a_one_way_link_keeps_the_sum_of_the_tracker():
    network = networks.OnePeerExponential(6, directed=True)
    same(rows_of(ridge("push_pull", network, lr=0.05, compress=Qsgd(31))), RIDGE.expand(6, 12), 1e-5)


def test_a_compressor_sees_only_the_parts_with_its_labels():
    widths = set()

    class Watching(mine.Single):
        labels = ("parameters",)
        sends_changes = False

        def encode(self, rows, generator):
            widths.add(rows.shape)
            return super().encode(rows, generator)

    optimizer = train_script(*adam(compress=Watching()), 3)
    assert widths == {(1, p[0].numel()) for p in optimizer.workers.parameters()}
    assert "references" not in optimizer.state_dict()["state"]["torchdec"]


@pytest.mark.parametrize("compress", [False, True])
def test_a_subclass_can_change_the_model_that_is_sent_before_it_is_packed(compress):
    class Silent(methods.OneVector):
        def send(self, block, clock):
            return super().send(block, clock).map(torch.zeros_like, "parameters")

        def receive(self, block, message, neighbours, clock):
            assert neighbours.each(message[-1]).abs().max() < 0.01 < neighbours.each(message[0]).min()
            super().receive(block, message, neighbours, clock)

    silent, usual = (train_script(*adam(method=own, compress=compress), 3) for own in (Silent(), "one_vector"))
    assert rows_of(silent).std(dim=0).mean() > 1.2 * rows_of(usual).std(dim=0).mean()


def test_choco_takes_a_public_compressor_as_its_own():
    named, given = ridge(methods.Choco(compressor="top_k"), rounds=9), ridge("choco", rounds=9, compress=TopK(0.25))
    same(rows_of(named), rows_of(given))
    assert named.bytes_sent == given.bytes_sent


def test_a_built_in_one_can_be_called_and_overridden():
    class Negated(TopK):
        def decode(self, parts, like):
            return -super().decode(parts, like)

    rows = torch.tensor([[1.0, -4.0, 2.0, 3.0]])
    assert TopK(0.5).decode(TopK(0.5).encode(rows, torch.Generator()), rows).tolist() == [[0, -4, 0, 3]]
    assert not torch.equal(*(rows_of(ridge("gossip", rounds=3, compress=kind(0.5))) for kind in (TopK, Negated)))


def own(**members):
    return type("Own", (mine.Single,), members)()


@pytest.mark.parametrize(
    ("compress", "message"),
    [
        (lambda: own(encode=lambda self, rows, generator: rows), "tuple of dense tensors"),
        (lambda: own(encode=lambda self, rows, generator: (rows[rows > 1],)), "depend on the values"),
        (lambda: own(decode=lambda self, parts, like: parts[0][0]), "shape of `like`"),
        (lambda: own(labels=("weights",)), "must be one of parameters"),
        (lambda: TopK, "True, False or a compressor"),
        (lambda: TopK(2), "share must lie"),
        (compressors.Compressor, "abstract"),
    ],
)
def test_a_faulty_compressor_is_named(compress, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ridge("gossip", compress=compress())


def test_a_method_for_fixed_networks_is_warned_of_random_coordinates():
    with pytest.warns(UserWarning, match="'nids' assumes a fixed network, but RandomK"):
        make("nids", compress=RandomK(0.5))


def test_a_checkpoint_names_its_compressor():
    saved = wrapped(linear(), compress=TopK(0.5))[1].state_dict()
    with pytest.raises(ValueError, match=r"compress\.share is 0\.25 here but 0\.5"):
        wrapped(linear(), compress=TopK(0.25))[1].load_state_dict(saved)


def test_the_command_takes_a_compressor_with_overlap_and_resumes(command):
    line = "compress={_target_:torchdec.compressors.TopK,share:0.25} overlap=true network=ring network.num_workers=4"
    line += " problem.weight_decay=0.1 exact=false"
    whole = result(command(line, out="whole"))
    assert whole["certified_gap"] <= 1e-3
    assert whole["bytes_sent"] == whole["rounds"] * 8 * (2 * (8 * 4 + 5) + 4)
    command(f"{line} tolerance=0.001 rounds=5")
    assert result(command(f"{line} resume=true"))["objective"] == whole["objective"]
    assert "compress must be true, false or a compressor" in command("compress=top_k", out="bad", ok=False).err
