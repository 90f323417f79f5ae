"""Buffers with a meaning, unusual base classes and dtypes, and the conversions of GPU scripts."""

import abc
import copy
import pickle
import typing
import warnings

import pytest
import torch
from torch import nn
from torch.ao.quantization import MinMaxObserver

from tests.helpers import same
from tests.sites.threads import Sites
from torchdec import DecentralizedOptimizer, decentralize, networks


def converted(plain, front_end="decentralize", kind=torch.optim.SGD, **options):
    model, options = copy.deepcopy(plain), {"network": networks.Ring(4), "local_steps": 1} | options
    if front_end == "decentralize":
        return decentralize(model, kind(model.parameters(), 0.05), **options)
    optimizer = DecentralizedOptimizer(model, rounds=100, lr=0.05, **options)
    return optimizer.workers, optimizer


def stepped(model, optimizer, x, steps=1):
    for _ in range(steps):
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
    return optimizer.consensus()


both = pytest.mark.parametrize("front_end", ["decentralize", "optimizer"])
X = torch.linspace(-3, 40, 32)[:, None]


@both
def test_an_observers_range_covers_all_workers(front_end):
    observer = stepped(*converted(nn.Sequential(MinMaxObserver(), nn.Linear(1, 1)), front_end), X)[0]
    assert (observer.min_val, observer.max_val) == (-3, 40)


def test_and_all_sites(tmp_path):
    sites, plain = Sites(tmp_path, 2), nn.Sequential(MinMaxObserver(), nn.Linear(1, 1))
    for model in sites.run(lambda rank: stepped(*converted(plain, **sites[rank]), X.chunk(2)[rank])):
        assert (model[0].min_val, model[0].max_val) == (-3, 40)


@both
@pytest.mark.parametrize("is_shifted", [True, False])
def test_batch_norm_on_shifted_features_warns(front_end, is_shifted):
    x = X if is_shifted else X.view(8, 4).T.reshape(32, 1)
    warns = pytest.warns(UserWarning, match="statistics of '0' .* far worse")
    with warns if is_shifted else warnings.catch_warnings(action="error"):
        stepped(*converted(nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1)), front_end), x, steps=20)


class Abstract(abc.ABC, nn.Linear):
    pass


class Typed(typing.Generic[typing.AnyStr], nn.Linear):
    pass


@pytest.mark.parametrize("kind", [Abstract, Typed])
def test_a_layer_may_list_another_base_before_the_module(kind):
    layer, usual = kind(1, 1), nn.Linear(1, 1)
    usual.load_state_dict(layer.state_dict())
    model, optimizer = converted(layer)
    same(stepped(model, optimizer, X).weight, stepped(*converted(usual), X).weight)
    assert type(pickle.loads(pickle.dumps(model))) is kind


def test_complex_weights_learn_a_shift():
    class Filter(nn.Module):
        def __init__(self):
            super().__init__()
            self.gains = nn.Parameter(torch.ones(5, dtype=torch.cfloat))

        def forward(self, x):
            return torch.fft.irfft(torch.fft.rfft(x) * self.gains) - x.roll(1, dims=1)

    x = torch.randn(32, 8, generator=torch.Generator().manual_seed(0))
    gains = stepped(*converted(Filter(), kind=torch.optim.Adam), x, steps=150).gains
    torch.testing.assert_close(gains.detach(), torch.exp(-2j * torch.pi * torch.arange(5) / 8), atol=0.05, rtol=0)


@both
def test_a_memory_format_changes_no_result(front_end):
    plain, x = nn.Sequential(nn.Conv2d(3, 4, 2), nn.Flatten(2), nn.Conv1d(4, 2, 2)), torch.randn(8, 3, 4, 4).double()
    usual, moved = converted(plain, front_end), converted(plain, front_end)
    usual[0].double()
    moved[0].to(torch.float64, memory_format=torch.channels_last)
    same(stepped(*moved, x, steps=2)[0].weight, stepped(*usual, x, steps=2)[0].weight)


@both
def test_cudnn_is_not_asked_to_gather_stacked_weights(front_end, monkeypatch):
    model, axes = converted(nn.GRU(2, 3, batch_first=True), front_end)[0], []
    monkeypatch.setattr(nn.RNNBase, "flatten_parameters", lambda layer: axes.append(layer.weight_ih_l0.dim()))
    assert model.double()(torch.ones(4, 5, 2).double())[0].shape == (4, 5, 3)
    assert 3 not in axes


def test_compression_keeps_its_precision_within_autocast():
    plain, x = nn.Linear(300, 4), torch.randn(8, 300)
    usual, lowered = (converted(plain, compress=True) for _ in range(2))
    for model, optimizer in (usual, lowered):
        model(x).square().mean().backward()
        with torch.autocast("cpu", enabled=optimizer is lowered[1]):
            optimizer.step()
    torch.testing.assert_close(lowered[0].weight, usual[0].weight, rtol=0, atol=2e-3)
    assert (lowered[0].weight - usual[0].weight).abs().median() < 1e-6


def test_a_float32_run_saves_nothing_in_float64():
    """MPS could not load it."""
    model, optimizer = converted(nn.Linear(1, 1), "optimizer")
    stepped(model, optimizer, X, steps=2)
    assert torch.float64 not in {values.dtype for values in optimizer.state_dict()["links"][0].values()}
