"""Sites with keys under both policies for a lost peer."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest
import torch
import yaml

from experiments.jobs import Job, free_ports, on_ranks
from tests.compressors.test_compressors import squared
from tests.helpers import linear, make, model_of, result, rows_of, same, step, toy, train, with_ones, wrapped
from tests.sites.test_elastic import drop
from tests.sites.test_sites_with_keys import NAMES, write_keys
from torchdec import compressors, networks
from torchdec.sites.elastic import ElasticCommunicator
from torchdec.trainer.checkpoints import Checkpoints

X, Y = toy(3)


def with_addresses(folder):
    first = free_ports(3)
    return [site | {"address": f"127.0.0.1:{first + at}"} for at, site in enumerate(write_keys(folder))]


def test_the_command_runs_the_papers_algorithm_and_resumes_as_one_process_does(tmp_path, command):
    """The first site has no address. The last one dies before it has saved round 20, which the others have."""
    line = "method=optimal overlap=true network=custom network._target_=tests.sites.test_policies.line rounds=30"
    line += " dtype=float64 checkpoint_every=10 exact=false"
    (tmp_path / "peers.yaml").write_text(yaml.safe_dump(write_keys(tmp_path)))
    with Job(tmp_path, f"{line} peers=../peers.yaml key=site.key resume=true", 3) as job:
        job.environment = {}
        for before, statuses in ((die_before_the_second_checkpoint, [1, 1, 1]), (None, [0, 0, 0])):
            for rank, name in enumerate(NAMES):
                job.start(rank, home=tmp_path / name, before=before if name == "south" else None)
            assert job.wait() == statuses, job.output()
    assert "Lost site 'south' during round 20" in job.output()
    assert job.output().count("Resuming from round 10") == 3
    alone = command(line, out="alone")
    for name in NAMES:
        same(model_of(tmp_path / name / "run"), model_of(alone.directory), 1e-12)
        (saved,) = (tmp_path / name / "run").glob("**/checkpoint.pt")
        assert torch.load(saved, weights_only=True)["optimizer"]["own_workers"] == [
            NAMES.index(name),
            NAMES.index(name) + 1,
        ]
        job.directory = tmp_path / name / "run"
        assert result(job)["objective"] == pytest.approx(result(alone)["objective"], rel=1e-12)


def line():
    return networks.Cycle([torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])], 3)


def die_before_the_second_checkpoint():
    save = Checkpoints.save
    Checkpoints.save = lambda self, trainer, *more: (
        os._exit(1) if trainer.engine.round == 20 else save(self, trainer, *more)
    )


def errors(rank, folder, listed):
    site = {"peers": listed, "key": folder / NAMES[rank] / "site.key", "timeout": 60}
    found = []
    for attempt in (
        lambda: make("optimal" if rank else "tracked", network=line(), **site),
        lambda: make("optimal", network=networks.Complete(3), **site),
        lambda: (lambda own: own.consensus() if rank == 1 else [step(own, X, Y) for _ in range(3)])(
            make("optimal", network=line(), **site)
        ),
    ):
        with pytest.raises((ValueError, ConnectionError)) as raised:
            attempt()
        found.append(str(raised.value))

    optimizer = make("optimal", network=line(), peer_timeout=0.2, **site)
    if rank == 2:
        subprocess.Popen(["sh", "-c", f"sleep 1.5; kill -CONT {os.getpid()}"])
        os.kill(os.getpid(), signal.SIGSTOP)
    return *found, train(optimizer, X, Y).round


def test_sites_that_disagree_are_told_at_once_and_a_frozen_one_is_waited_for(tmp_path):
    found = on_ranks(errors, 3, tmp_path, write_keys(tmp_path), environment={})
    for policies, links, _, rounds in found:
        assert rounds == 10
        assert "some have on_lost_peer='continue', and others 'raise'" in policies
        assert "every link of the network must work" in links
    assert "has done something else than consensus()" in found[1][2]
    assert "Site 'north' has done something else than round" in found[0][2]


def outliving(rank, folder, listed, method, options):
    """West's connection to north breaks in mid-exchange and is made again. Later, south dies."""
    start = ElasticCommunicator.start_exchange

    def faulty(self, k, send, receive):
        if (rank, k) == (2, 80):
            os.kill(os.getpid(), signal.SIGKILL)
        wait = start(self, k, send, receive)
        if (rank, k) == (0, 20):
            time.sleep(0.2)
            drop(self, 1)
        time.sleep(0.05 * (20 < k < 70 and len(self.machine.partners) < 2))
        return wait

    ElasticCommunicator.start_exchange = faulty
    options = options | {"peers": listed, "key": folder / NAMES[rank] / "site.key", "rounds": 250, "local_steps": 2}
    if method == "one_vector":
        model = linear()
        plain = torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.5)
        _, optimizer = wrapped(model, plain, networks.Complete(3), **options)
    else:
        optimizer = make(method, network=networks.Complete(3), lr=0.1, weight_decay=0.5, **options)
    while optimizer.round < 250:
        step(optimizer, X.chunk(3)[rank], Y.chunk(3)[rank], loss=squared)
    return rows_of(optimizer), optimizer.outages


@pytest.mark.parametrize(
    ("method", "options", "error"),
    [
        ("admm", {"overlap": True, "compress": compressors.TopK(0.5)}, 1e-6),
        ("tracked", {"overlap": True, "compress": compressors.TopK(0.5)}, 5e-3),
        ("proxskip", {}, 5e-3),
        ("one_vector", {"overlap": True}, 5e-3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_survivors_reach_their_optimum_with_state_on_links_and_messages_in_flight(tmp_path, method, options, error):
    found = on_ranks(outliving, 3, tmp_path, with_addresses(tmp_path), method, options, environment={}, lost=[2])
    a, y = with_ones(X[:12]), Y[:12].numpy()
    optimum = torch.tensor(np.linalg.solve(a.T @ a / 12 + np.eye(4) / 2, a.T @ y / 12))
    same(torch.cat([rows for rows, _ in found[:2]]), optimum.expand(2, 4), error)
    assert [(outage["ranks"], outage["rounds"][1] is None) for outage in found[0][1]] == [
        ([0, 1], False),
        ([0, 2], True),
    ]
