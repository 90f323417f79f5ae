"""Messages that stay in flight between real ranks."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist

from experiments.jobs import on_ranks
from tests.helpers import events, rows_of, same
from tests.methods.test_one_vector import adam, train
from torchdec import Monitor, networks
from torchdec.optim import engine_of

OPTIONS = [{"overlap": True}, {"overlap": True, "compress": True}, {"compress": True}]


def rank_main(rank, folder):
    dist.init_process_group("gloo")
    rows, found = slice(18 * rank, 18 * rank + 18), []
    for options in OPTIONS:
        model, optimizer = adam(**options, timeout=10)
        with Monitor(optimizer, folder / "curves"):
            saved = train(model, optimizer, 7, rows).state_dict()
            found.append((saved, rows_of(train(model, optimizer, 8, rows))))
    train(*adam(overlap=True), 3, rows)  # The script ends with this message in flight.
    dist.barrier()
    dist.destroy_process_group()
    return found


def test_two_ranks_give_one_processs_iterates_and_checkpoints(tmp_path):
    found = on_ranks(rank_main, 2, tmp_path)
    for options, (saved, first), (_, second) in zip(OPTIONS, *found, strict=True):
        alone = rows_of(train(*adam(**options), 15))
        same(torch.cat([first, second]), alone, 1e-9)
        model, resumed = adam(**options)
        resumed.load_state_dict(saved)
        same(rows_of(train(model, resumed, 8)), alone, 1e-9)
    assert 0 < events(tmp_path / "curves").Scalars("communication/waiting_share")[-1].value < 1


def losing_the_last_rank(rank):
    dist.init_process_group("gloo")
    model, optimizer = adam(networks.Ring(6), overlap=True, timeout=100)
    train(model, optimizer, 7, slice(12))
    dist.barrier()
    if rank == 2:
        train(model, optimizer, 2, slice(12))
        time.sleep(1)
        os.kill(os.getpid(), signal.SIGKILL)
    with pytest.raises(ConnectionError, match="Lost rank") as raised:
        train(model, optimizer, 9, slice(12))
    with pytest.raises(ConnectionError) as again:  # It is what a process does as it ends.
        engine_of(optimizer).pipeline.settle()
    return again.value is raised.value


def test_a_failed_exchange_is_not_waited_for_again():
    """A request of gloo's can be waited for only once. A second wait would last until the timeout."""
    assert on_ranks(losing_the_last_rank, 3, lost=[2]) == [True, True, None]
