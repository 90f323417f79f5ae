import gc
import logging
import os
import sys
from types import SimpleNamespace

import pytest
import torch

os.environ["OMP_NUM_THREADS"] = "1"  # The tests run side by side, and start processes of their own.
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Every full collection would look through all that is imported.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def own_loggers(monkeypatch):
    """Hydra and the command point loggers at streams that pytest closes after the test."""
    for logger in (logging.getLogger(), logging.getLogger("torchdec")):
        monkeypatch.setattr(logger, "handlers", list(logger.handlers))
        monkeypatch.setattr(logger, "propagate", logger.propagate)


@pytest.fixture
def load(tmp_path):
    """Reads a file's content as the command would, without scaling or a split. `load.notes` is what it said."""
    from torchdec.data import dataset
    from torchdec.data.source import Source

    def read(content, test=None, classify=True, memory_gb=8, **options):
        for name, text in (("train.txt", content), ("test.txt", test or "")):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        paths = {"path": str(tmp_path / "train.txt"), "test_path": test and str(tmp_path / "test.txt")}
        read.notes = []
        source = Source(**{"standardize": False, "test_fraction": 0, **paths, **options})
        return dataset.load(source, classify, 0, read.notes.append, memory_gb)

    return read


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchdec` in this process, in a scratch folder. Training writes to the folder `out`."""
    from hydra._internal.hydra import Hydra

    from torchdec.cli.main import main

    monkeypatch.chdir(tmp_path)
    # Hydra composes the whole config once more to read this key, which takes a third of a short command's time.
    read = Hydra.get_mode
    monkeypatch.setattr(Hydra, "get_mode", lambda *a, **k: read(*a, **k) if "hydra.mode" in str(sys.argv) else None)

    def run(line, *more, out="run", ok=True):
        words = [*line.split(), *map(str, more)]
        if out and words[:1] != ["predict"]:
            words.append(f"hydra.run.dir={out}")
        monkeypatch.setattr(sys, "argv", ["torchdec", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert (stop.value.code == 0) == ok, printed.err
        assert "Traceback" not in printed.err
        return SimpleNamespace(out=printed.out, err=printed.err, directory=tmp_path / (out or ""))

    return run
