"""Ways to send fewer bytes. Pass one as `compress=`, with any method."""

from torchdec.compressors.base import Compressor
from torchdec.compressors.codecs import Qsgd, RandomK, Sign, TopK

__all__ = ["Compressor", "Qsgd", "RandomK", "Sign", "TopK"]
