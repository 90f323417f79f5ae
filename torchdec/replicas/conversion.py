"""What `to` and its kin may do to stacked tensors, which torch would take for those of one model."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor, nn

Convert = Callable[[Tensor], Tensor]


@contextmanager
def converting(layers: Iterable[nn.Module], function: Convert) -> Iterator[Convert]:
    """Yield the function without any memory format. Meanwhile cuDNN does not gather these layers' weights."""

    def convert(t: Tensor) -> Tensor:
        if t.dim() not in (4, 5):
            return function(t)
        padded = t[None, None]  # torch gives a memory format only to tensors with four or five axes.
        converted = function(padded)
        return t if converted is padded else converted[0, 0]

    recurrent = [layer for layer in layers if isinstance(layer, nn.RNNBase)]
    for layer in recurrent:
        vars(layer)["flatten_parameters"] = lambda: None
    try:
        yield convert
    finally:
        for layer in recurrent:
            del vars(layer)["flatten_parameters"]
