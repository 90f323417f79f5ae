"""`DecentralizedOptimizer` and its parts."""

from torchdec.optimizer.optimizer import DecentralizedOptimizer, engine_of

__all__ = ["DecentralizedOptimizer", "engine_of"]
