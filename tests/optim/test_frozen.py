"""A frozen base is neither sent nor saved, unless it differs or has changed."""

import copy
import io
import threading

import pytest
import torch
from torch import nn

from tests.helpers import same
from tests.sites.threads import Sites
from torchdec import DecentralizedOptimizer, decentralize, networks

WIDTH = 200
BASE_BYTES = 4 * WIDTH**2
X = torch.randn(8, WIDTH, generator=torch.Generator().manual_seed(0))
MODELS = [nn.Sequential(nn.Linear(WIDTH, WIDTH).requires_grad_(False), nn.Linear(WIDTH, 1)) for _ in range(2)]


def build(network=None, which=0, **options):
    model = copy.deepcopy(MODELS[which])
    return decentralize(model, torch.optim.Adam(model[1].parameters(), 0.01), network, local_steps=1, **options)


def train(model, optimizer, steps=2):
    for _ in range(steps):
        optimizer.zero_grad()
        model(X).square().mean().backward()
        optimizer.step()
    return model, optimizer


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue())), file.tell()


@pytest.mark.parametrize("workers", [1, 4])
def test_the_state_dict_leaves_it_out_and_resumes_exactly(workers):
    model, optimizer = train(*build(networks.Complete(workers)))
    saved, size = through_a_file(optimizer.state_dict())
    resumed = build(networks.Complete(workers))
    resumed[1].load_state_dict(saved)
    assert size < BASE_BYTES / 2
    same(train(*resumed)[0][1].weight, train(model, optimizer)[0][1].weight)


def test_resuming_on_another_base_is_refused_until_the_model_is_loaded_too():
    model, optimizer = train(*build(networks.Ring(4)))
    other, resumed = build(networks.Ring(4), which=1)
    resumed.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match=r"0\.weight.* not those with which the checkpoint was saved"):
        train(other, resumed)
    other.load_state_dict(model.state_dict())
    same(train(other, resumed)[0][1].weight, train(model, optimizer)[0][1].weight)
    assert through_a_file(resumed.state_dict())[1] < BASE_BYTES / 2


@pytest.mark.parametrize("workers", [1, 4])
def test_a_frozen_layer_that_the_script_has_changed_is_saved(workers):
    model, optimizer = train(*build(networks.Complete(workers)))
    model[0].weight.data[-1].mul_(0.5)
    other, resumed = build(networks.Complete(workers))
    resumed.load_state_dict(optimizer.state_dict())
    same(other[0].weight, model[0].weight)


def test_one_workers_mean_is_no_copy_and_may_be_edited():
    model, optimizer = train(*build(networks.Complete(1)))
    assert model.state_dict()["0.weight"].data_ptr() == model[0].weight.data_ptr()
    model.module[0].weight.mul_(2)
    same(train(model, optimizer)[0][0].weight[0], 2 * MODELS[0][0].weight)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("front_end", ["decentralize", "optimizer"])
def test_sites_with_one_base_never_send_it(tmp_path, front_end):
    sites = Sites(tmp_path, 2)

    def script(rank):
        if front_end == "decentralize":
            model, optimizer = train(*build(**sites[rank]))
        else:
            optimizer = DecentralizedOptimizer(copy.deepcopy(MODELS[0]), rounds=2, lr=0.01, **sites[rank])
            model = train(optimizer.workers, optimizer)[0]
        optimizer.finish()
        return sum(optimizer.traffic.values()), model.get_parameter("0.weight")[0], optimizer.consensus()[0].weight

    for sent, *bases in sites.run(script):
        assert sent < BASE_BYTES / 4
        assert all(torch.equal(base, MODELS[0][0].weight) for base in bases)


def test_a_base_that_differs_is_copied_and_named(tmp_path):
    sites = Sites(tmp_path, 2)
    with pytest.warns(UserWarning, match=r"0\.weight.* differ between the ranks"):
        found = sites.run(lambda rank: train(*build(which=rank, **sites[rank]))[0][0].weight[0])
    same(found[1], MODELS[0][0].weight)


def test_a_site_that_joins_with_another_base_is_refused(tmp_path):
    sites = Sites(tmp_path, 3)
    has_begun, has_tried = threading.Event(), threading.Event()

    def script(rank):
        if rank < 2:
            pair = train(*build(min_sites=2, **sites[rank]))
            has_begun.set()
            while pair[1].round < 2000 and not has_tried.wait(0.01):
                train(*pair, steps=1)
            return
        try:
            assert has_begun.wait(30)
            with pytest.raises(ValueError, match="never sent to a rank that joins later"):
                build(which=1, min_sites=2, **sites[rank])
        finally:
            has_tried.set()

    sites.run(script)
