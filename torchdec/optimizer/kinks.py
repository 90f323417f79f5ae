"""Telling from a script's first backward pass that its loss is not smooth, for a method that assumes it is."""

import re
from typing import Any

from torch import Tensor

from torchdec.methods.base import SMOOTH
from torchdec.optimizer.engine import Engine

_KINKS = re.compile(r"(Abs|Amax|Amin|Clamp|Hardtanh|LeakyRelu|Max|Min|MultiMargin|Prelu|Relu|Threshold)\w*Backward")


def watch(engine: Engine) -> None:
    def hear(loss: Tensor, scale: Any) -> None:
        if hear in engine.listeners:
            engine.listeners.remove(hear)
        if kink := find(loss):
            engine.breaks(SMOOTH, f"this one has kinks ({kink.lower()})")

    if SMOOTH in engine.method.assumes:
        engine.listeners.append(hear)


def find(loss: Tensor) -> str:
    """The name of an operation with a kink, on the way to the loss. Squaring, as in the squared hinge, removes one."""
    open_nodes: list[tuple[Any, bool]] = [(loss.grad_fn, False)]
    seen = set()
    while open_nodes:
        node, squared = open_nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if (found := _KINKS.match(node.name())) and not squared:
                return found[1]
            open_nodes += [(earlier, node.name().startswith("Pow")) for earlier, _ in node.next_functions]
    return ""
