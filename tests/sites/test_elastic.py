"""on_lost_peer=continue: real processes on loopback that die, freeze and return, against exact optima."""

import os
import signal
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.jobs import Job, on_ranks
from tests.helpers import (
    events,
    linear,
    make,
    model_of,
    result,
    standardized,
    svm_objective,
    svm_optimum,
    toy,
    with_ones,
    wrapped,
)
from torchdec import networks
from torchdec.membership.messages import Blame, Fault
from torchdec.sites.channel_manager import ChannelManager
from torchdec.sites.elastic import ElasticCommunicator

X, Y = standardized("breast_cancer")
ORDER = np.argsort(Y, kind="stable")
RUN = "on_lost_peer=continue network=ring data.test_fraction=0 checkpoint_every=10 log_every=50 exact=false"


def gap(job, rows=slice(None), r=0.01):
    point = np.append(*model_of(job.directory).values())
    return svm_objective(point, X[rows], Y[rows], r)[0] / svm_optimum(X[rows], Y[rows], r) - 1


def drop(comm, rank):
    with comm.pool.locked() as machine:
        machine.partners[rank].ordered.clear()
        machine.links.drop(machine.partners[rank], Blame(rank, Fault.GONE))


def die_in_mid_exchange(last):
    """One neighbour gets this rank's message and the other does not."""
    exchange = ElasticCommunicator.start_exchange

    def fatal(self, k, send, receive):
        if k == last:
            exchange(self, k, {min(send): send[min(send)]}, receive)()
            time.sleep(1.5)  # That neighbour must have read it.
            os.kill(os.getpid(), signal.SIGKILL)
        return exchange(self, k, send, receive)

    ElasticCommunicator.start_exchange = fatal


@pytest.mark.parametrize(
    ("victim", "last", "more"), [(0, 12, ""), (2, 200, "method=damped rounds=400"), (2, 600, "tolerance=0 rounds=720")]
)
def test_survivors_reach_the_optimum_of_their_own_rows(tmp_path, command, victim, last, more):
    """The sites differ in size, so each rank must carry its rows' share of the penalty."""
    sites = np.split(ORDER, [60, 190, 480])
    for name, rows in zip("abcd", sites, strict=True):
        pd.DataFrame(X[rows]).add_prefix("x").assign(y=Y[rows]).to_csv(tmp_path / f"{name}.csv", index=False)
    line = f"{RUN} data=file data.path={tmp_path}/*.csv data.standardize=false problem.weight_decay=0.1 {more}"
    line += " checkpoint_every=0 log_every=200"
    with Job(tmp_path / "job", line) as job:
        job.start(*{0, 1, 2, 3} - {victim})
        job.start(victim, before=partial(die_in_mid_exchange, last))
        assert job.wait() == [-9 * (rank == victim) for rank in range(4)], job.output()
    found, left = result(job), np.concatenate(sites[:victim] + sites[victim + 1 :])
    assert gap(job, left, 0.1) - 1e-6 <= found["certified_gap"] < 0.002
    assert (found["missing_ranks"], found["train_rows"]) == ([victim], len(left))
    assert f"The run ends without rank {victim}" in job.output()
    assert "]Rank" not in job.output()  # on the progress bar's line
    assert events(job.directory).Scalars("communication/ranks_present")[-1].value == 3

    replay = networks.Replay(networks.Ring(4), found["outages"])
    links = [replay.edge_index(k).shape[1] // 2 for k in (last - 1, last, last + 1, 999)]
    assert links == [4, 3, 2, 2]
    simulated = result(
        command(f"{line} method=damped rounds={last + 4} exact=false faults.replay={job.directory}", out="again")
    )
    assert simulated["bytes_sent"] == 2 * (last * 4 + 3 + 3 * 2) * 4 * (2 * 31 + 1)


@pytest.mark.parametrize("more", ["", "method=tracked method.proximal=false rounds=200"], ids=["proximal", "gradients"])
def test_sites_of_very_different_sizes_reach_the_optimum(tmp_path, more):
    """Their shares of the weight decay differ fifteenfold. That must neither part their step sizes nor bias them."""
    for name, rows in zip("abc", np.split(ORDER, [30, 110]), strict=True):
        pd.DataFrame(X[rows]).add_prefix("x").assign(y=Y[rows]).to_csv(tmp_path / f"{name}.csv", index=False)
    line = f"{RUN} data=file data.path={tmp_path}/*.csv data.standardize=false problem.weight_decay=0.3 {more}"
    with Job(tmp_path / "job", line, 3) as job:
        job.start()
        assert job.wait() == [0] * 3, job.output()
    assert gap(job, r=0.3) - 1e-6 <= result(job)["certified_gap"] <= 0.001
    assert result(job)["rounds"] <= 200


def dawdle_while_one_is_missing():
    """So that the run outlasts a restart, however slow the machine."""
    exchange = ElasticCommunicator.start_exchange

    def slow(self, k, send, receive):
        time.sleep(0.3 * (k > 60) * (len(self.machine.partners) < 3))
        return exchange(self, k, send, receive)

    ElasticCommunicator.start_exchange = slow


def test_ranks_that_freeze_or_restart_catch_up_and_bias_nothing(tmp_path):
    with Job(tmp_path, f"{RUN} network.num_workers=8 compress=true tolerance=0 rounds=500 peer_timeout=1") as job:
        job.start(before=dawdle_while_one_is_missing)
        job.until(lambda: job.round(0))
        job.freeze(2)
        job.until(lambda: job.round(0) > job.round(2) + 40)
        job.freeze(2, False)
        job.until(partial(lambda k: job.round(2) > k, job.round(0)))
        job.kill(0)
        job.start(0)
        assert job.wait() == [0] * 4, job.output()
    assert gap(job) < 0.002
    assert result(job)["missing_ranks"] == []
    assert {0, 2} <= {rank for outage in result(job)["outages"] if outage["rounds"][1] for rank in outage["ranks"]}
    assert "Resuming from round" in (tmp_path / "0.log").read_text()


def cut_link_to_first_rank():
    """From round 4, for good."""
    exchange, meet = ElasticCommunicator.start_exchange, ChannelManager._meet

    def refusing(self, session, hello):
        return self._end(session) if hello.rank == 0 else meet(self, session, hello)

    def cutting(self, k, send, receive):
        if k == 4:
            ChannelManager._meet = refusing
            drop(self, 0)
        return exchange(self, k, send, receive)

    ElasticCommunicator.start_exchange = cutting


def test_two_ranks_that_cannot_reach_each_other_both_count_and_a_finished_run_is_kept(tmp_path, command):
    line = f"{RUN} network.num_workers=3 problem.weight_decay=0.1"
    with Job(tmp_path, line, 3, 60) as job:
        job.start(0, 2)
        job.start(1, before=cut_link_to_first_rank)
        assert job.wait() == [0] * 3, job.output()
        found = result(job)
        assert gap(job, r=0.1) - 1e-6 <= found["certified_gap"] <= 0.001
        assert (found["missing_ranks"], {tuple(outage["ranks"]) for outage in found["outages"]}) == ([], {(0, 1)})
        job.start()
        assert job.wait() == [1] * 3
        assert "already holds a run" in job.output()
    assert "another on_lost_peer or number of ranks" in command(f"{line} resume=true", ok=False).err


def script(rank, method):
    model = linear()
    x, y = (v.chunk(3)[rank] for v in toy(6))
    optimizer = torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.5)
    options = {"method": method, "rounds": 400, "local_steps": 2, "on_lost_peer": "continue"}
    model, optimizer = wrapped(model, optimizer, networks.Ring(6), **options)
    while optimizer.round < 400:
        if method == "one_vector":  # Its bias shrinks with the step size.
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - optimizer.round / 400) ** 2
        optimizer.zero_grad()
        (model(x)[:, 0] - y).square().mean().backward()
        optimizer.step()
        if rank == 0 and optimizer.round == 60:
            os.kill(os.getpid(), signal.SIGKILL)
    optimizer.load_state_dict(optimizer.state_dict())
    return torch.cat([v.flatten() for v in model.state_dict().values()]).tolist(), optimizer.outages


@pytest.mark.parametrize(("method", "error"), [("one_vector", 4e-3), ("corrected", 2e-3)])
def test_a_script_outlives_its_first_rank(method, error):
    """The surviving workers form a path. There `one_vector` ends 2.7e-3 from the optimum, in one process too."""
    a, y = with_ones(toy(6)[0][12:]), toy(6)[1][12:].numpy()
    for weights, (outage,) in on_ranks(script, 3, method, lost=[0])[1:]:
        assert weights == pytest.approx(np.linalg.solve(a.T @ a / 12 + np.eye(4) / 2, a.T @ y / 12), abs=error)
        assert outage["ranks"][0] == 0


def test_what_cannot_go_on_says_so():
    with pytest.raises(ValueError, match="'optimal' cannot be used with on_lost_peer=continue"):
        make("optimal", on_lost_peer="continue")
    with pytest.raises(ValueError, match="on_lost_peer must be one of raise, continue"):
        make(on_lost_peer="ignore")
    with pytest.raises(ValueError, match="Resume it as such"):
        make().load_state_dict(make().state_dict() | {"outages": []})
    with pytest.raises(ValueError, match="name worker 7"):
        networks.Replay(networks.Ring(4), [{"workers": [[0], [7]], "rounds": [0, None]}])
    assert torch.is_tensor(make(on_lost_peer="continue").full_state_dict()["workers"]["bias"])  # One process is whole.
