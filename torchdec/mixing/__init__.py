"""What a method sees of a round: its links, the messages that came over them, and the state that they carry."""

from torchdec.mixing.ends import LinkEnds
from torchdec.mixing.link_state import LinkState
from torchdec.mixing.message import Message, Part
from torchdec.mixing.neighbours import Neighbours

__all__ = ["LinkEnds", "LinkState", "Message", "Neighbours", "Part"]
