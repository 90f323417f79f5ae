import pytest

from torchdec.comm.serialization import ProtocolError
from torchdec.membership.machine import Membership
from torchdec.membership.messages import Blame, Kind, Message, Position, Standing, Status, checked
from torchdec.membership.precedence import best, may_replace, yields_to


@pytest.mark.parametrize(
    ("standings", "winner"),
    [
        ([((0, 1), 100), ((0, 1), 90), ((2,), 300)], 0),  # One has used up its rounds alone.
        ([((0, 1), 90), ((0, 1), 100), ((0, 1, 2), 5)], 1),  # One has died early.
        ([((0,), 300), ((0, 1), 50)], 0),  # One of two is half.
        ([((0,), 300), ((0, 1, 2), 5), ((0, 1, 2), 4)], 1),
        ([((), 0), ((1,), 40), ((), 0)], 1),  # Only one has a checkpoint.
    ],
)
def test_which_checkpoint_counts(standings, winner):
    assert best({rank: Standing(*own) for rank, own in enumerate(standings)}) == winner


def test_a_majority_never_takes_a_model_and_a_minority_takes_a_larger_groups():
    assert not yields_to(Standing((0, 1), 5), Standing((2,), 300), 3)
    assert yields_to(Standing((2,), 300), Standing((0, 1), 5), 3)
    assert yields_to(Standing((0,), 5), Standing((1,), 6), 2)
    assert not yields_to(Standing((1,), 6), Standing((0,), 5), 2)


def test_what_may_replace_a_saved_model():
    assert may_replace([0, 1], [0, 1]) and may_replace([0], [1, 2])
    assert not may_replace([0, 1], [0]) and not may_replace([0, 1], [0, 2])


@pytest.mark.parametrize("value", [None, (1,), [1, 2], (1, "2"), (True, 2), (1, 2, 3), {1: 2}])
def test_a_value_of_another_shape_is_refused(value):
    assert checked(Blame, (1, 2)).fault == 2
    with pytest.raises(ProtocolError):
        checked(Blame, value)


def test_unread_messages_are_limited():
    machine = Membership(Status(1, 0, ("a", "b"), True), 10, 1, 0.0)
    link = machine.connected(1, 2)
    for _ in range(1024):
        machine.receive(link, Message(Kind.NOTE, Position(0)))
    with pytest.raises(ProtocolError, match="still unread"):
        machine.receive(link, Message(Kind.ROWS, Position(1)))
