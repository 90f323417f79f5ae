"""Moving bytes between the ranks of a process group: a round's messages, and the few collectives beside them."""

from torchdec.comm.communicator import Communicator
from torchdec.comm.transport import Transport

__all__ = ["Communicator", "Transport"]
