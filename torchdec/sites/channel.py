"""What has come from one peer, from when their connection is accepted until its first failure."""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from torchdec.sites import protocol
from torchdec.sites.protocol import Kind, Message, Position, ProtocolError, Stage


class PeerChannel:
    """The pool's thread fills the `inboxes`, which are by kind, and the training thread empties them."""

    def __init__(self, rank: int, stage: Stage) -> None:
        self.rank = rank
        self.stage = stage  # the peer's, when it connected
        self.position = protocol.START  # the peer's
        self.absent: list[int] | None = None  # whom the peer waits for, if it has said so
        self.inboxes = [deque[tuple[Position, Tensor]]() for _ in range(Kind.HELLO)]
        self.alive = True

    def deliver(self, message: Message) -> None:
        """Raise a `ProtocolError` if too much is unread."""
        if message.kind < Kind.HELLO:
            sizes = [len(message.payload), *(len(payload) for box in self.inboxes for _, payload in box.copy())]
            if len(sizes) > protocol.MOST_UNREAD_MESSAGES or sum(sizes) > protocol.MOST_UNREAD_BYTES:
                raise ProtocolError(f"has sent {len(sizes):,} messages of {sum(sizes):,} bytes that are still unread")
            self.inboxes[message.kind].append((message.position, as_tensor(message)))
        self.position = message.position


def as_tensor(message: Message) -> Tensor:
    return torch.from_numpy(np.frombuffer(message.payload, np.uint8))
