"""The names that modules had in earlier releases, for the imports and pickles that use them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_SUPPORT = ("checks", "compiling", "memory", "randomness", "sampling", "text")
_LINEAR = ("exact", "fused", "kernel", "threads")
MOVED = {
    **{f"torchdec.{name}": f"torchdec.support.{name}" for name in _SUPPORT},
    **{f"torchdec.training.{name}": f"torchdec.linear.{name}" for name in _LINEAR},
    **{f"torchdec.data.{name}": f"torchdec.reading.{name}" for name in ("libsvm", "numbers", "table")},
    "torchdec.networks.contacts": "torchdec.reading.contacts",
    "torchdec.training.hard": "torchdec.problems.hard",
    "torchdec.training.objective": "torchdec.problems.objective",
    "torchdec.training.linear": "torchdec.linear.problem",
    "torchdec.optimizer.batched": "torch.nn",  # It had a subclass of Linear, which a plain one replaces.
}


class _Moved(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Moved())
