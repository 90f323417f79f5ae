"""Programs that use the former names of arguments and members."""

import pytest
import torch

from tests import helpers
from tests.helpers import rows_of, same
from torchdec import methods
from torchdec.methods.proximal import takes_proximal_step


def test_a_block_can_be_passed_as_b():
    block = methods.Block(torch.ones(2, 3), r=0.5)
    assert methods.steps.proximal(b=block, eta=0.1) == methods.steps.proximal(block, 0.1)
    assert methods.Damped().answer(b=block, clock=methods.Clock(0, 1, 1)) is block.x


def test_an_overridden_brake_is_called_and_can_call_its_parent():
    called = []

    class Careful(methods.Damped):
        def brake(self, b, lengths):
            called.append(lengths)
            super().brake(b, lengths)

    block = methods.Block(torch.ones(2, 3), limit=1.0)
    Careful().start(block, methods.Clock(0, 1, 1))
    Careful().on_large_gradient(block, torch.tensor([[4.0], [0.5]]))
    assert len(called) == 1
    assert block.state.pace.tolist() == [[0.25], [1.0]]


def test_for_real_links_grants_both_capabilities():
    class Claims(methods.Method):
        for_real_links = True

    assert (Claims.supports_compression, Claims.supports_peer_loss, methods.Damped.for_real_links) == (True,) * 3
    assert (methods.Optimal.for_real_links, methods.KGt.supports_overlap, methods.OneVector.supports_overlap) == (
        False,
        False,
        True,
    )


@pytest.mark.parametrize(
    ("base", "hook"),
    [
        *((methods.Tracked, hook) for hook in ("send_by_link", "receive_by_link")),
        *((methods.OneVector, hook) for hook in ("joint_message", "joint_receive", "end_steps", "take_snapshot")),
    ],
)
def test_the_hooks_of_the_former_protocols_are_still_called(base, hook):
    calls = []

    def counted(self, *arguments):
        calls.append(hook)
        return getattr(base, hook)(self, *arguments)

    found = []
    for kind in (base, type("Mine", (base,), {hook: counted})):
        _, optimizer = helpers.wrapped(helpers.linear(), method=kind(), rounds=10)
        found.append(rows_of(helpers.train(optimizer, *helpers.toy())))
    same(*found)
    assert len(calls) == 10


def test_a_subclass_opens_the_checkpoints_that_it_saved_under_its_parents_name():
    class Mine(methods.Damped):
        pass

    x, y = helpers.toy()
    first = helpers.train(helpers.make("damped"), x, y, 7)
    second = helpers.make(Mine())
    second.load_state_dict(first.state_dict())
    assert second.method.name == "Mine"
    same(rows_of(helpers.train(second, x, y)), rows_of(helpers.train(first, x, y)))


def test_a_subclass_of_adaptive_keeps_its_own_local_step():
    class Mine(methods.Adaptive):
        def local_step(self, b, clock):
            return methods.steps.plain(b, 0.1)

    assert takes_proximal_step(methods.Adaptive())
    assert not takes_proximal_step(Mine())
