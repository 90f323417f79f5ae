"""Scripts at sites that join, differ and end at different times. The sites are threads."""

import copy
import threading
import time

import pytest
import torch
from torch import nn

from tests.engine.test_workload import WEIGHTS, X, Y, errors, optimum
from tests.helpers import rows_of, same, step, train
from tests.sites.threads import NAMES, Sites, until
from torchdec import DecentralizedOptimizer, compressors, decentralize, networks
from torchdec.optim import engine_of

START = nn.Sequential(nn.Linear(3, 1)).double()


def build(kind=torch.optim.SGD, network=None, model=START, lr=0.02, **options):
    model, options = copy.deepcopy(model), {"local_steps": 3} | options
    if isinstance(kind, str):
        return DecentralizedOptimizer(model, network, method=kind, weight_decay=0.5, lr=lr, **options)
    return decentralize(model, kind(model.parameters(), lr, weight_decay=0.5), network, **options)[1]


def loop(optimizer, rank, rounds, pause=lambda: None):
    while optimizer.round < rounds:
        step(optimizer, X.chunk(4)[rank], Y.chunk(4)[rank], loss=errors)
        pause()
    return optimizer


def vector(optimizer):
    return torch.cat([p.detach().flatten() for p in optimizer.consensus().parameters()])


@pytest.mark.parametrize("kind", [torch.optim.Adam, "tracked", "optimal"], ids=str)
def test_unequal_sites_give_one_processs_result(tmp_path, kind):
    sites, steps = Sites(tmp_path, 4), [6, 6, 4, 2]

    def script(rank):
        optimizer = loop(build(kind, rounds=6, local_steps=steps[rank], weight=WEIGHTS[rank], **sites[rank]), rank, 6)
        return rows_of(optimizer), optimizer.steps, optimizer.finish(), vector(optimizer), optimizer.traffic

    found = sites.run(script)
    alone = train(build(kind, networks.Complete(4), rounds=6, local_steps=steps, weight=WEIGHTS), X, Y, loss=errors)
    same(torch.cat([own[0] for own in found]), rows_of(alone), 1e-9)
    for rank, (_, calls, names, mean, traffic) in enumerate(found):
        assert (calls, names) == (6 * steps[rank], NAMES)
        same(mean, found[0][3])
        assert traffic["rounds"] > 6 * 3 * 4 * 8 and traffic["setup"] > 0 < traffic["results"]
    same(found[0][3], vector(alone), 1e-9)


def test_a_scheduler_gives_what_it_gives_in_one_process_without_rounds(tmp_path):
    def scheduled(optimizer, x, y):
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)
        for _ in range(20):  # It ends in mid-round.
            step(optimizer, x, y, loss=errors)
            scheduler.step()
        optimizer.finish()
        return rows_of(optimizer)

    sites = Sites(tmp_path, 2)
    found = sites.run(lambda rank: scheduled(build(**sites[rank]), X.chunk(2)[rank], Y.chunk(2)[rank]))
    same(torch.cat(found), scheduled(build(network=networks.Complete(2)), X, Y), 1e-12)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(torch.optim.SGD, {"compress": compressors.TopK(0.5), "lr": 0.04}), ("tracked", {"overlap": True, "lr": None})],
    ids=["one_vector", "tracked"],
)
@pytest.mark.filterwarnings("error:The run ends without")
def test_a_listed_site_comes_late_and_another_is_added_and_all_resume(tmp_path, kind, options, caplog):
    """The added site is the quickest, and has by far the largest weight."""
    sites, weights, steps = Sites(tmp_path, 4, listed=3), [1, 2, 1, 40], [2, 2, 1, 3]
    optimizers = {}

    def create(rank, rounds, size):
        own = {"local_steps": steps[rank], "weight": weights[rank], "min_sites": 2, "peer_timeout": 0.5}
        return build(kind, networks.Ring(size), rounds=rounds, **own, **options, **sites[rank])

    def script(rank):
        if rank > 1:
            until(lambda: rank - 1 in optimizers and optimizers[rank - 1].round >= 4)
        if rank == 3:
            sites.list(4)
        optimizer = optimizers[rank] = create(rank, 160, max(3, rank + 1))
        loop(
            optimizer, rank, 160, lambda: time.sleep(0.06 * (optimizer.round > 4 and optimizer.network.num_workers < 4))
        )
        return optimizer.state_dict(), optimizer.finish(), vector(optimizer)

    def resumed(rank):
        optimizer = create(rank, 160, 4)
        optimizer.load_state_dict(found[rank][0])
        return optimizer.round, optimizer.finish(), vector(optimizer)

    found = sites.run(script)
    assert "Site 'north' is joined by site 'east' in round" in caplog.text
    for (_, names, mean), again in zip(found, sites.run(resumed), strict=True):
        assert (names, again[:2]) == (NAMES, (160, NAMES))
        same(mean, found[0][2])
        same(mean, optimum(weights), 0.02)
        same(again[2], mean, 1e-12)


def test_a_site_joins_only_once_all_list_it_and_its_network_can_grow(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("torchdec.sites.start_up._QUIET_SECONDS", 0.1)
    sites = Sites(tmp_path, 3, listed=2)
    (tmp_path / "south.yaml").write_text((tmp_path / "peers.yaml").read_text())
    fixed = networks.Cycle([torch.tensor([[0, 1], [1, 0]])], 2)
    trains, is_over = threading.Event(), threading.Event()

    def script(rank):
        if rank < 2:
            optimizer = build(network=fixed, **sites[rank] | ({"peers": tmp_path / "south.yaml"} if rank else {}))
            loop(optimizer, rank, 2)
            trains.set()
            until(lambda: "'south': it refuses this site's key" in caplog.text)
            (tmp_path / "south.yaml").write_text((tmp_path / "peers.yaml").read_text())
            is_over.wait(30)
            return optimizer.finish()
        trains.wait(30)
        sites.list(3)
        with pytest.raises(ValueError, match="no site can be added to its job"):
            build(network=fixed, **sites[rank])
        is_over.set()
        return "refuses this site's key" in caplog.text

    assert sites.run(script) == [NAMES[:2], NAMES[:2], True]


@pytest.mark.parametrize("kind", [torch.optim.SGD, "tracked"], ids=str)
def test_a_line_of_sites_ends_together_though_a_middle_one_is_done_early(tmp_path, kind):
    sites = Sites(tmp_path, 4)

    def script(rank):
        site = sites[rank] | {"peers": sites.in_a_line(rank), "peer_timeout": 0.5}
        optimizer = loop(build(kind, rounds=120, lr=0.1, **site), rank, 3 if rank == 1 else 120)
        return optimizer.finish(), vector(optimizer)

    with pytest.warns(UserWarning, match="rounds after this one called finish"):
        found = sites.run(script)
    for names, mean in found:
        assert names == NAMES
        same(mean, found[0][1])
    same(found[0][1], optimum([1, 0, 1, 1]), 0.05)


def test_nobody_waits_for_a_site_that_has_had_its_last_round(tmp_path):
    sites, others_are_done = Sites(tmp_path, 2), threading.Event()

    def script(rank):
        optimizer = loop(build(rounds=2, **sites[rank]), rank, 2)
        is_in_time = others_are_done.wait(20) if rank else True
        found = optimizer.workers.state_dict(), optimizer.finish(), is_in_time
        others_are_done.set()
        return found

    north, south = sites.run(script)
    same(north[0], south[0])
    assert north[1:] == south[1:] == (NAMES[:2], True)


def test_a_site_that_takes_a_mean_alone_or_ends_alone_is_told(tmp_path):
    sites = Sites(tmp_path, 2)

    def script(rank):
        optimizer = loop(build(rounds=8, **sites[rank]), rank, 2 if rank else 8)
        if not rank:
            return optimizer.finish()
        optimizer.consensus()
        engine_of(optimizer).comm.close()

    with pytest.warns(UserWarning) as said:
        assert sites.run(script) == [["north"], None]
    texts = " ".join(str(warning.message) for warning in said)
    assert "the mean of site 'south' only" in texts
    assert "The run ends without site 'south'" in texts
    assert {warning.filename for warning in said} == {__file__, step.__code__.co_filename}


def normalised(activation=nn.ReLU, **options):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4, **options), activation(), nn.Linear(4, 1)).double()


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"model": normalised().float()}, "the dtype of 0.weight is torch.float64 on site 'north' but torch.float32"),
        ({"model": normalised(nn.Tanh)}, "the layer 2 is ReLU on site 'north' but Tanh on site 'south'"),
        ({"model": normalised(track_running_stats=False)}, "1.running_mean"),
        ({"weight": 500}, "weight is None on site 'north' but given"),
    ],
    ids=["dtype", "layer", "buffers", "weight"],
)
def test_sites_that_differ_are_refused_before_they_train(tmp_path, other, cause):
    sites, usual = Sites(tmp_path, 2), {"model": normalised()}

    def script(rank):
        with pytest.raises(ValueError, match="The ranks disagree") as raised:
            build(**usual | (other if rank else {}), **sites[rank])
        return str(raised.value)

    assert all(cause in text for text in sites.run(script))


def test_another_lr_is_warned_of_and_a_nan_and_frozen_weights_do_not_travel(tmp_path):
    sites, model = Sites(tmp_path, 2), nn.Sequential(normalised(), nn.Linear(1, 5000), nn.Linear(5000, 1)).double()
    model[1:].requires_grad_(False)

    def script(rank):
        optimizer = build(model=model, lr=[0.01, 1.0][rank] / 100, **sites[rank])
        if rank:
            with pytest.raises(FloatingPointError):
                step(optimizer, X * torch.nan, Y)
        state = loop(optimizer, rank, 2).consensus().state_dict()
        sent = optimizer.traffic["results"]
        optimizer.workers[2].bias.data += rank
        return state, sent, optimizer.finish() and optimizer.model[2].bias.item()

    with pytest.warns(UserWarning) as said:
        (north, sent, bias), (south, _, _) = sites.run(script)
    texts = " ".join(str(warning.message) for warning in said)
    assert "lr is 0.0001 here but 0.01 on site 'south'" in texts
    assert "'0.1.running_mean' are not finite at site 'south'" in texts
    same(north, south)
    assert all(values.isfinite().all() for values in north.values())
    assert sent < 8 * 5000
    assert bias == pytest.approx(model[2].bias.item() + 0.5)


def test_all_sites_can_go_back_to_an_earlier_state(tmp_path):
    sites = Sites(tmp_path, 2)

    def script(rank):
        optimizer = loop(build(rounds=8, **sites[rank]), rank, 3)
        saved = copy.deepcopy(optimizer.state_dict())
        first = vector(loop(optimizer, rank, 8))
        optimizer.load_state_dict(saved)
        return first, vector(loop(optimizer, rank, 8)), optimizer.outages

    for first, second, outages in sites.run(script):
        same(second, first, 1e-12)
        assert outages == []
