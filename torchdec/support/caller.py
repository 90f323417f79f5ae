"""Warnings that point at the user's line, however deep in the library they arise."""

import sys
import warnings
from types import FrameType

_LIBRARIES = ("torchdec", "torch", "contextlib")


def warn(message: str) -> None:
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
