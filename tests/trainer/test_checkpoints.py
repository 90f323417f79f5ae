import errno
import itertools
import os
import shutil
import signal

import pytest
import torch

from tests import on_ranks
from tests.helpers import METHODS, ROOT, events, model_of, rows_of, same, toy, train
from torchdec.trainer import run_dir
from torchdec.trainer.trainer import Trainer

LINE = "rounds=30 batch_size=8 faults.link_loss=0.02 network=complete exact=false log_every=2 checkpoint_every=10"


@pytest.fixture
def interrupt(monkeypatch):
    """Call `action` once, as the given round starts."""

    def arrange(round_, action):
        run_round, pending = Trainer.run_round, [action]

        def patched(self):
            if self.optimizer.round == round_ and pending:
                pending.pop()()
            run_round(self)

        monkeypatch.setattr(Trainer, "run_round", patched)

    return arrange


@pytest.mark.parametrize(
    ("method", "number"), list(zip([*METHODS[:6], "apm_c"], itertools.cycle([signal.SIGINT, signal.SIGTERM])))
)
def test_a_signal_saves_and_the_resumed_run_ends_bit_for_bit(command, interrupt, method, number):
    line = f"{LINE} method={method}"
    whole = command(line, out="whole")
    interrupt(12, lambda: os.kill(os.getpid(), number))
    assert "Saved round 13" in command(line, ok=False).err
    resumed = command(f"{line} resume=true")
    assert "Resuming from round 13" in resumed.err
    same(model_of(resumed.directory), model_of(whole.directory))


def test_curves_continue_without_the_points_that_a_crash_left_behind(command, interrupt):
    def crash():
        raise OSError("the power is out")

    whole = command(LINE, out="whole")
    interrupt(17, crash)
    command(LINE, ok=False)
    resumed = command(f"{LINE} resume=true")
    curves = [
        [(p.step, p.value) for p in events(run.directory).Scalars("objective/consensus")] for run in (whole, resumed)
    ]
    assert curves[0] == curves[1]


def test_a_full_disk_keeps_the_previous_checkpoint(command, interrupt, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(15, lambda: monkeypatch.setattr(os, "fsync", full))
    run = command(LINE, ok=False)
    assert "No space left on device. The previous one is intact" in run.err
    assert torch.load(run.directory / "checkpoint.pt", weights_only=True)["optimizer"]["steps"] == 80
    assert not list(run.directory.glob("*.partial"))


def released(checkpoint):
    """As saved before there were these keys."""
    del checkpoint["settings"]["model"], checkpoint["settings"]["problem"]["class_weight"]
    del checkpoint["settings"]["compress"], checkpoint["settings"]["faults"]["replay"]
    return checkpoint


def flip_a_weight(path):
    raw, weights = path.read_bytes(), run_dir.load(path)["optimizer"]["workers"]["weight"].numpy().tobytes()
    path.write_bytes(raw.replace(weights, b"\x01" + weights[:-1]))


@pytest.mark.parametrize(
    ("spoil", "more", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "", "damaged"),
        (lambda path: path.write_bytes(b""), "", "damaged"),
        (flip_a_weight, "", "damaged"),
        (lambda path: torch.save({"epoch": 3}, path), "", "not written by torchdec"),
        (lambda path: torch.save(run_dir.load(path) | {"format": 99}, path), "", "Upgrade"),
        (None, "problem.weight_decay=0.5", "problem.weight_decay is 0.5 here but 0.01"),
        (None, "seed=1", "seed is 1 here but 0"),
        (lambda path: torch.save(released(run_dir.load(path)), path), "model=mlp", "model.name is mlp here but linear"),
        (
            lambda path: torch.save(released(run_dir.load(path)), path),
            "problem.class_weight=balanced",
            "class_weight is",
        ),
        (lambda path: torch.save(released(run_dir.load(path)), path), "compress=true", "compress is True here"),
        (None, "data=wine", "data.name is wine"),
        (None, "resume=false", "already holds a run"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left_alone(command, spoil, more, message):
    path = command(LINE).directory / "checkpoint.pt"
    if spoil:
        spoil(path)
    before = path.read_bytes()
    error = command(f"{LINE} resume=true {more}", ok=False).err
    assert message in error
    assert path.read_bytes() == before


def test_data_may_move_but_not_change(command, tmp_path):
    text = "".join(f"{at},{at % 2}\n" for at in range(40))
    for name, content in (("a.csv", text), ("b.csv", text), ("c.csv", text.replace("39", "38"))):
        (tmp_path / name).write_text(content)
    command(f"{LINE} data=file data.path=a.csv")
    command(f"{LINE} data=file data.path=b.csv resume=true")
    assert "data fingerprint" in command(f"{LINE} data=file data.path=c.csv resume=true", ok=False).err


@pytest.mark.parametrize(
    "saved",
    sorted(p.parent for p in ROOT.glob("tests/formats/*/*/command.txt")),
    ids=lambda path: "/".join(path.parts[-2:]),
)
def test_files_of_every_stored_format_still_open(command, tmp_path, saved):
    """Each folder has a run stopped halfway, and what it ended with. Never regenerate one: add the next format."""
    shutil.copytree(saved, tmp_path / "run")
    shutil.copy(saved.parent / "data.csv", tmp_path)
    assert command("predict run data.csv").out == (saved / "predictions.csv").read_text()
    resumed = command((saved / "command.txt").read_text() + " resume=true")
    assert "Resuming from round 5" in resumed.err
    same(model_of(resumed.directory), model_of(saved), 0.01 if saved.name == "tracked" else 1e-9)  # It has improved.


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/formats/*/script.pt")), ids=lambda path: path.parent.name)
def test_a_decentralized_scripts_checkpoint_still_opens(path):
    saved = torch.load(path, weights_only=True)
    same(on_ranks.script(checkpoint=saved["checkpoint"])["rows"], saved["rows"], 1e-9)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/formats/*/pickled.pt")), ids=lambda path: path.parent.name)
def test_whole_pickled_objects_still_open(path):
    """An optimizer stopped after seven steps, and a fitted estimator. Their classes cannot move or be renamed."""
    saved, (x, y) = torch.load(path, weights_only=False), toy()
    same(rows_of(train(saved["optimizer"], x, y)), saved["end"], 1e-9)
    same(saved["estimator"].decision_function(x.numpy()), saved["scores"], 1e-12)
    same(saved["estimator"].fit(x.numpy(), y.numpy()).decision_function(x.numpy()), saved["scores"], 1e-9)
