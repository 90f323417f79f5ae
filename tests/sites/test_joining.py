"""The command at sites that come late, are added, freeze and die, against exact optima. The sites are processes."""

import json
import os
import signal
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

from experiments.jobs import Job
from tests.helpers import model_of, same, standardized, svm_objective, svm_optimum
from tests.sites.threads import NAMES, Sites
from torchdec.cli import train
from torchdec.trainer import run_dir
from torchdec.trainer.trainer import Trainer

X, Y = standardized("breast_cancer")
X = X[:, :6] * 10 + 3
ROWS = np.split(np.random.default_rng(0).permutation(len(Y)), [50, 120, 200])
LINE = "data=file data.path=rows.csv data.test_fraction=0 problem.weight_decay=0.1 peers=../peers.yaml"


class Command(Job):
    def __init__(self, folder, count, listed=None):
        super().__init__(folder, LINE, count, patience=90)
        self.sites, self.environment, self._usual = Sites(folder, count, listed), {}, self._words
        for name, rows in zip(NAMES[:count], ROWS, strict=False):
            (folder / name).mkdir()
            pd.DataFrame(X[rows]).add_prefix("x").assign(y=Y[rows]).to_csv(folder / name / "rows.csv", index=False)

    def launch(self, ranks, line, before=None):
        for rank in ranks:
            self._words = [*self._usual, *line.split(), f"key=../{NAMES[rank]}.key"]
            self.start(rank, home=self.folder / NAMES[rank], before=before)

    def read(self, rank, name="result.json"):
        return json.loads((self.folder / NAMES[rank] / "run" / name).read_text())

    def has_saved(self, rank):
        return (self.folder / NAMES[rank] / f"run/rank_{rank}/checkpoint.pt").exists()

    def gap(self, rank, covered):
        """Of this site's model, on the rows of these ranks, in the encoding that it has saved."""
        rows, columns = (
            np.concatenate([ROWS[own] for own in covered]),
            self.read(rank, "model.json")["encoding"]["columns"],
        )
        x = (X[rows] - [column["centre"] for column in columns]) / [column["scale"] for column in columns]
        point = np.append(*model_of(self.folder / NAMES[rank] / "run").values())
        return svm_objective(point, x, Y[rows], 0.1)[0] / svm_optimum(x, Y[rows], 0.1) - 1


def dawdle(is_complete):
    """So that the job outlasts what the test does, however slow the machine."""
    run_round = Trainer.run_round

    def slow(self):
        run_round(self)
        time.sleep(0.2 * (self.engine.round > 2 and not is_complete(len(self.comm.machine.group))))

    Trainer.run_round = slow


def has(count, present):
    return present == count


@pytest.mark.parametrize("more", ["compress=true", "batch_size=40 overlap=true"])
def test_sites_join_a_job_whose_encoding_stays_and_resume_with_it(tmp_path, more):
    """The added site has most of the rows, and takes more steps than the founders. The late one takes fewer."""
    line = f"network=ring min_sites=2 peer_timeout=1 rounds=400 checkpoint_every=2 {more}"
    before = partial(dawdle, partial(has, 4))
    with Command(tmp_path, 4, listed=3) as job:
        job.launch([0, 2], f"{line} local_steps=4", before)
        job.until(lambda: job.has_saved(0))
        job.sites.list(4)
        job.launch([1], f"{line} local_steps=2", before)
        job.launch([3], f"{line} local_steps=6", before)
        assert job.wait() == [0] * 4, job.output()
        first = job.read(3)
        assert (first["missing_ranks"], first["covered_ranks"], first["train_rows"]) == ([], [0, 1, 2, 3], len(Y))
        assert {name: site["train_rows"] for name, site in first["sites"].items()} == dict(
            zip(NAMES, map(len, ROWS), strict=True)
        )
        assert job.gap(3, range(4)) - 1e-6 <= first["certified_gap"] < 0.005
        founders = X[np.concatenate([ROWS[0], ROWS[2]])]
        assert [column["centre"] for column in job.read(1, "model.json")["encoding"]["columns"]] == pytest.approx(
            founders.mean(0)
        )

        for rank, steps in enumerate([4, 2, 4, 6] * ("compress" in more)):
            job.launch(
                [rank], f"{line.replace('min_sites=2', '')} local_steps={steps} resume=true rounds=2000 tolerance=1e-4"
            )
        assert job.wait() == [0] * 4, job.output()
    assert job.gap(0, range(4)) <= (1e-4 if "compress" in more else 0.005)
    assert job.read(0, "model.json") == job.read(3, "model.json")
    same(model_of(tmp_path / "north/run"), model_of(tmp_path / "east/run"))


def freeze_in_round_five():
    run_round = Trainer.run_round

    def freezing(self):
        run_round(self)
        if self.engine.round == 5:
            os.kill(os.getpid(), signal.SIGSTOP)

    Trainer.run_round = freezing


def test_a_site_that_wakes_too_late_stops_and_no_smaller_group_replaces_a_model(tmp_path):
    line = "network=complete peer_timeout=0.5"
    with Command(tmp_path, 3) as job:
        job.launch([0, 1], line)
        job.launch([2], line, freeze_in_round_five)
        job.until(lambda: not (job.processes[0].is_alive() or job.processes[1].is_alive()))
        job.freeze(2, False)
        assert job.wait() == [0] * 3, job.output()
        assert (job.read(2)["rounds"], job.read(2)["missing_ranks"]) == (6, [0, 1])
        assert "the other sites have ended without it" in (tmp_path / "2.log").read_text()
        assert job.gap(0, [0, 1]) <= 0.001

        job.launch(range(3), f"{line} resume=true")
        assert job.wait() == [0] * 3, job.output()
        assert job.gap(2, range(3)) <= 0.001

        job.launch([0], f"{line} resume=true min_sites=1")
        assert job.wait()[0] == 0, job.output()
        assert job.gap(0, range(3)) <= 0.001
        assert job.read(0, "rank_0/result.json")["covered_ranks"] == [0]
        assert "So that one stays" in job.output()

        job.launch([0], f"{line} resume=true min_sites=1 replace_model=true")
        assert job.wait()[0] == 0
    assert job.gap(0, [0]) <= 0.001


def die_in_the_closing_certificate():
    train.conclude = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk_at_checkpoints():
    write = run_dir.write_atomically

    def fail(file):
        raise OSError(28, "No space left on device")

    run_dir.write_atomically = lambda path, own, rank: write(path, fail if path.name == "checkpoint.pt" else own, rank)


def test_the_others_train_on_if_a_site_dies_at_the_end_and_a_full_disk_ends_no_site(tmp_path):
    with Command(tmp_path, 3) as job:
        for rank, before in enumerate([die_in_the_closing_certificate, fill_the_disk_at_checkpoints, None]):
            job.launch([rank], "network=complete checkpoint_every=10", before)
        assert job.wait() == [-9, 0, 0], job.output()
    assert job.gap(1, [1, 2]) - 1e-6 <= job.read(1)["certified_gap"] <= 0.001
    assert "No space left on device. Training goes on" in job.output()
    assert "was not reached" not in job.output()


def test_a_late_site_with_other_labels_is_refused_and_the_job_goes_on(tmp_path):
    with Command(tmp_path, 2) as job:
        table = pd.read_csv(tmp_path / "south/rows.csv")
        table.assign(y=table["y"].map({0: "no", 1: "yes"})).to_csv(tmp_path / "south/rows.csv", index=False)
        job.launch([0], "min_sites=1 peer_timeout=0.3 tolerance=0 checkpoint_every=2", partial(dawdle, partial(has, 2)))
        job.until(lambda: job.has_saved(0))
        job.launch([1], "min_sites=1 tolerance=0 checkpoint_every=2")
        job.until(lambda: not job.processes[1].is_alive())
        assert job.processes[0].is_alive()
    assert "has the labels 'no', 'yes', but the job has begun with the classes '0', '1'" in job.output()
    assert not any((tmp_path / "south/run").iterdir())
