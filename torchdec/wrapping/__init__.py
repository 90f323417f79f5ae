"""`decentralize`: a script's own model and optimizer, made to stand for all workers."""

from torchdec.wrapping.convert import decentralize

__all__ = ["decentralize"]
