"""Packed messages: the codecs against their definitions, and training with them against exact optima."""

import numpy as np
import pytest
import torch

from tests.helpers import (
    linear,
    make,
    pinball_optimum,
    result,
    rows_of,
    same,
    standardized,
    svm_objective,
    svm_optimum,
    toy,
    train,
    wrapped,
)
from torchdec import methods, networks
from torchdec.compressors import codecs
from torchdec.compressors.modulo import ModuloQuantizer
from torchdec.linear.task import LinearTask
from torchdec.tasks.config import TrainConfig
from torchdec.tasks.objective import Objective
from torchdec.trainer.trainer import Trainer

RANDOM = np.random.default_rng(0)
V = RANDOM.normal(size=(3, 40)) * [[1e-9], [1], [1e6]]
X, Y = toy()


def through(codec, v, dither):
    raw = codec.to_bytes(v, dither)
    assert raw.dtype == np.uint8
    return codec.from_bytes(raw, dither), raw.shape[1]


def test_chocos_compressors_are_their_definitions_in_the_fewest_bytes():
    dither, size, norm = RANDOM.random(40), np.abs(V), np.linalg.norm(V, axis=1, keepdims=True)
    for codec, expected, width in [
        (codecs.TopK(0.1), V * (size >= np.sort(size)[:, [-4]]), 4 * 4 + 3),
        (codecs.RandomK(0.1), V * (dither <= np.sort(dither)[3]), 4 * 4),
        (codecs.Sign(), np.sign(V) * size.mean(axis=1, keepdims=True), 4 + 5),
        (codecs.Qsgd(3), np.sign(V) * norm / 3 * np.floor(3 * size / norm + dither) / (1 + 40**0.5 / 3), 4 + 15),
    ]:
        found, sent = through(codec, V, dither)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert sent == width


def test_rounding_is_unbiased_and_second_moments_are_never_overstated():
    dithers = [np.full(40, u) for u in (np.arange(200) + 0.5) / 200]
    mean = np.mean([through(codecs.UniformQuantizer(4), V, dither)[0] for dither in dithers], axis=0)
    assert (np.abs(mean - V) < 1e-3 * codecs.largest(V)).all()
    for dither in dithers[::20]:
        share = through(codecs.LogQuantizer(7), V**2 / 1e6, dither)[0][1:] / (V**2 / 1e6)[1:]
        assert 0.83 < share.min() <= share.max() <= 1 + 1e-12
    np.testing.assert_allclose(through(codecs.BFloat16(), V, dithers[0])[0], V, rtol=2**-8)


def test_both_ends_of_a_link_judge_alike_and_read_exactly():
    codec, outcomes, link = ModuloQuantizer(7), set(), (np.array([0]), np.array([1]))
    for _ in range(500):
        v = 1000 + RANDOM.normal(size=(2, 9))
        raw, rounded = codec.encode(v, 10 ** RANDOM.uniform(-1, 1, (2, 1)), RANDOM.random(9))
        ends = [
            codec.decode_links(raw[order], rounded[order[:1]], np.zeros((1, 1)), *link) for order in ([0, 1], [1, 0])
        ]
        (first, holds, seen), (second, agrees, _) = ends
        assert holds == agrees == codec.decode_links(raw, rounded, np.zeros((2, 1)), *link)[1]
        assert not holds or first.tolist() == second[::-1].tolist() == rounded.tolist()
        assert seen > 0
        outcomes.add(bool(holds[0]))
    assert outcomes == {False, True}


@pytest.mark.parametrize("method", [methods.Adaptive(), methods.Damped()], ids=lambda method: method.name)
@pytest.mark.parametrize(
    "network",
    [networks.RandomMatching(8), networks.Offline(networks.RotatingStar(8), 0.2)],
    ids=["matching", "offline"],
)
def test_a_quarter_of_the_bytes_reach_the_optimum_with_a_dual_that_sums_to_zero(method, network):
    x, y = standardized("breast_cancer")
    task = LinearTask(Objective.named("hinge", weight_decay=0.1), x, y, np.argsort(np.argsort(y)) * 8 // len(y), 8)
    trainer = Trainer(task, network, method, TrainConfig(rounds=300, dtype="float64", compress=True))
    trainer.fit()
    optimizer = trainer.optimizer
    assert svm_objective(rows_of(optimizer), x, y, 0.1).max() < 1.002 * svm_optimum(x, y, 0.1)
    assert optimizer.state_dict()["state"][0]["y"].sum(dim=0).abs().max() < 1e-9
    assert optimizer.bytes_sent <= sum(network.edge_index(k).shape[1] for k in range(300)) * 2 * 31


def test_raw_features_are_certified_and_the_run_resumes_bit_for_bit(command, tmp_path):
    x = np.column_stack([RANDOM.normal(5e4, 2e4, 200), RANDOM.integers(2, size=200), RANDOM.integers(2007, 2010, 200)])
    y = x @ [1e-4, 3, 1] + RANDOM.normal(size=200)
    np.savetxt(tmp_path / "rows.csv", np.column_stack([x, y]), delimiter=",")
    line = "data=file data.path=rows.csv data.standardize=false data.test_fraction=0 problem=lad exact=false"
    whole = result(command(f"{line} compress=true dtype=float64", out="whole"))
    assert whole["worst_worker_objective"] < 1.001 * pinball_optimum(x, y)
    command(f"{line} compress=true dtype=float64 tolerance=0.001 rounds=5")
    assert result(command(f"{line} compress=true dtype=float64 resume=true"))["objective"] == whole["objective"]
    assert "compress is False here but True" in command(f"{line} dtype=float64 resume=true", ok=False).err


def test_corrected_with_adam_ends_where_it_does_uncompressed():
    x, y = toy(rows=100, features=50, dtype=torch.float32)

    def trained(compress):
        model = linear(50, torch.float32)
        adam = torch.optim.Adam([model.weight], 0.02)
        network = networks.RandomMatching(4)
        model, optimizer = wrapped(model, adam, network, method="corrected", rounds=150, compress=compress)
        for _ in range(450):
            optimizer.zero_grad()
            (model(x)[:, 0] - y).square().mean().backward()
            optimizer.step()
        return model.state_dict(), optimizer.bytes_sent

    (plain, size), (packed, less) = trained(False), trained(True)
    same(packed, plain, 0.005)
    assert less <= size / 4


@pytest.mark.parametrize("compressor", ["top_k", "random_k", "sign", "qsgd"])
def test_choco_reaches_the_optimum(compressor):
    optimizer = train(make(methods.Choco(compressor=compressor), rounds=300, local_steps=1, weight_decay=0.5), X, Y)
    assert svm_objective(rows_of(optimizer), X, Y, 0.5).max() < 1.03 * svm_optimum(X, Y, 0.5)


def test_choco_against_a_transcription():
    method = methods.Choco(compressor="sign", schedule="constant", consensus_step=0.4)
    optimizer = make(method, linear(zero=True), local_steps=1, lr=0.1, weight_decay=0)
    a, w = torch.cat([X, torch.ones(24, 1)], dim=1).view(4, 6, 4), networks.Ring(4).gossip_matrix(0).to_dense()
    x, h = torch.zeros(2, 4, 4, dtype=torch.float64)
    for _ in range(10):
        active = (Y.view(4, 6) * (a @ x[:, :, None])[..., 0] < 1) * Y.view(4, 6)
        x = x + 0.1 * (active[..., None] * a).mean(dim=1)
        h = h + torch.where(x >= h, 1, -1) * (x - h).abs().mean(dim=1, keepdim=True)
        x = x - 0.4 * w @ h
    same(rows_of(train(optimizer, X, Y)), x, 1e-6)
