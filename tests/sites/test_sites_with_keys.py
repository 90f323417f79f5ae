"""Whole jobs with a peers file, as processes in folders of their own. Two of the three sites have no address."""

import json
import os
import resource
import signal

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from experiments.jobs import Job, free_ports, on_ranks
from tests.helpers import events, linear, model_of, same, standardized, svm_objective, svm_optimum, toy, with_ones
from torchdec import DecentralizedOptimizer, decentralize, networks
from torchdec.cli import train
from torchdec.sites import keys

NAMES = ["west", "north", "south"]
X, Y = standardized("breast_cancer")
ROWS = dict(zip(NAMES, np.split(np.random.default_rng(0).permutation(len(Y)), [60, 300]), strict=True))


def write_keys(folder):
    """Returns the list of sites."""
    listed = []
    for name in NAMES:
        (folder / name).mkdir()
        keys.write(folder / name / "site.key", pair := keys.of_job(name))
        listed.append({"name": name, "public_key": pair.public})
    listed[1]["address"] = f"127.0.0.1:{free_ports(1)}"
    return listed


def fill_the_disk_after_training():
    conclude = train._conclude

    def then_full(*arguments):
        found = conclude(*arguments)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024, resource.RLIM_INFINITY))
        return found

    train._conclude = then_full


def test_each_site_gets_the_model_and_its_gain_though_the_leader_fails_at_the_end(tmp_path):
    listed = write_keys(tmp_path)
    line = "data=file data.path=train.csv data.test_path=test.csv data.standardize=false network=ring"
    with Job(tmp_path, f"{line} peers=../peers.yaml key=site.key", 3) as job:
        (tmp_path / "peers.yaml").write_text(yaml.safe_dump(listed))
        job.environment = {}
        for rank, (name, rows) in enumerate(ROWS.items()):
            for part, own in {"train": rows[20:], "test": rows[:20]}.items():
                frame = pd.DataFrame(X[own]).add_prefix("x").assign(y=Y[own])
                frame.to_csv(tmp_path / name / f"{part}.csv", index=False)
            job.start(rank, home=tmp_path / name, before=fill_the_disk_after_training if name == "north" else None)
        assert job.wait() == [0, 1, 0], job.output()
    west, south = (tmp_path / name / "run" for name in ("west", "south"))
    same(model_of(west), model_of(south))
    assert events(west).Scalars("Objective")[-1].value == events(south).Scalars("Objective")[-1].value
    point, pooled = np.append(*model_of(west).values()), np.concatenate([rows[20:] for rows in ROWS.values()])
    assert svm_objective(point, X[pooled], Y[pooled], 0.01)[0] < 1.001 * svm_optimum(X[pooled], Y[pooled], 0.01)

    found = json.loads((west / "result.json").read_text())
    assert (list(found["sites"]), found["missing_ranks"], found["outages"]) == (NAMES, [], [])
    for name in ("west", "south"):
        test = ROWS[name][:20]
        assert found["sites"][name]["test_accuracy"] == np.mean((with_ones(X[test]) @ point > 0) == Y[test])
        assert found["sites"][name]["alone_test_accuracy"] > 0.5
    assert "alone, on 20 rows  (this site)" in (tmp_path / "0.log").read_text()
    assert "as site 'west' and site 'south' would have to" in job.output()


def script(rank, folder, listed):
    """Returns the error for a network that needs the missing link, and the answers of both front ends."""
    site = {"peers": listed, "key": folder / NAMES[rank] / "site.key", "rounds": 300, "local_steps": 2}
    x, y = (v.chunk(3)[rank] for v in toy(3))
    with pytest.raises(ValueError, match="the network falls apart"):
        DecentralizedOptimizer(linear(), networks.Star(3), **site)
    found = []
    for is_drop_in in (False, True):
        model = linear()
        if is_drop_in:
            plain = torch.optim.SGD(model.parameters(), 0.05, weight_decay=0.5)
            run, optimizer = decentralize(model, plain, networks.Complete(3), method="corrected", **site)
        else:
            optimizer = DecentralizedOptimizer(model, networks.Complete(3), lr=0.1, weight_decay=0.5, **site)
            run = optimizer.workers
        while optimizer.round < 300:
            optimizer.zero_grad()
            (run(x)[:, 0] - y).square().mean().backward()
            optimizer.step()
        found.append(torch.cat([v.flatten() for v in optimizer.consensus().state_dict().values()]).tolist())
    return found


def test_a_script_trains_one_optimizer_after_another(tmp_path):
    found = on_ranks(script, 3, tmp_path, write_keys(tmp_path), environment={})
    a, y = with_ones(toy(3)[0]), toy(3)[1].numpy()
    optimum = np.linalg.solve(a.T @ a / 9 + np.eye(4) / 2, a.T @ y / 9)
    np.testing.assert_allclose(found, np.broadcast_to(optimum, (3, 2, 4)), atol=3e-3)


def dying_at_the_end(rank, folder, listed):
    site = {"peers": listed, "key": folder / NAMES[rank] / "site.key"}
    optimizer = DecentralizedOptimizer(linear(), networks.Complete(3), rounds=2, local_steps=1, lr=0.1, **site)
    while optimizer.round < 2:
        optimizer.workers(toy()[0]).mean().backward()
        optimizer.step()
    if rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return optimizer.consensus().bias.item()


def test_sites_end_with_a_model_when_the_only_address_is_lost(tmp_path):
    west, north, south = on_ranks(dying_at_the_end, 3, tmp_path, write_keys(tmp_path), environment={}, lost=[1])
    assert north is None
    assert west == pytest.approx(south, abs=0.02)
    assert west < linear().bias.item()
