"""`decentralize` leaves torch as it found it. Other tests' models may be alive, so this runs in a new process."""

import copy
import gc
import warnings

import torch
from torch.optim.optimizer import _global_optimizer_pre_hooks as hooks
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.optim.swa_utils import AveragedModel

from experiments.jobs import on_ranks
from tests.helpers import linear, toy, train, wrapped


def script(rank):
    update, seen = AveragedModel.update_parameters, []

    def look():
        gc.collect()
        seen.append((len(hooks), AveragedModel.update_parameters is not update))

    first, second = (wrapped(linear()) for _ in range(2))
    train(first[1], *toy(), 4).consensus()
    twin = copy.deepcopy(first)
    del first, second
    look()
    del twin
    look()

    again = [wrapped(linear())]
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.optim.SGD(again[0][0].parameters()).step()
    look()
    # The collector may run while torch goes through its hooks.
    others = [register_optimizer_step_pre_hook(lambda *_: again.clear() or gc.collect() * 0 or None) for _ in range(2)]
    torch.optim.SGD(linear().parameters()).step()
    for handle in others:
        handle.remove()
    look()
    return seen, str(caught[0].message)


def test_torch_is_changed_only_while_a_model_lives():
    ((seen, warning),) = on_ranks(script, 1, environment={})
    assert seen == [(1, True), (0, False), (1, True), (0, False)]
    assert "never meet" in warning
