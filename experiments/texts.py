"""Four unlike kinds of text that come with Python and torch, and a small transformer that predicts their characters."""

import sysconfig
from functools import cache
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

CHARACTERS = 128
_LENGTH = 300_000  # characters of each kind
_PIECE = 1000  # Every tenth piece of this length is held out.


@cache
def texts() -> tuple[Tensor, Tensor]:
    """Return `[kinds, pieces, characters]` to train on, and to validate on: English, Python, C++ and YAML."""
    package = Path(torch.__file__).parent
    files = (
        Path(sysconfig.get_path("stdlib")).glob("*.py"),
        (package / "include" / "c10" / "core").glob("*.h"),
        (package.parent / "torchgen").rglob("native_functions.yaml"),
    )
    kinds = ["".join(topics.values()), *("".join(path.read_text("utf-8") for path in sorted(own)) for own in files)]
    codes = torch.tensor([list(" ".join(text.split()).encode("ascii", "ignore")[:_LENGTH]) for text in kinds])
    pieces = codes.view(len(kinds), -1, _PIECE)
    is_held_out = torch.arange(pieces.shape[1]) % 10 == 9
    return pieces[:, ~is_held_out], pieces[:, is_held_out]


def windows(pieces: Tensor, kinds: Tensor, length: int, generator: torch.Generator) -> Tensor:
    """Return a random stretch of each of these kinds."""
    piece = torch.randint(pieces.shape[1], (len(kinds), 1), generator=generator)
    start = torch.randint(_PIECE - length + 1, (len(kinds), 1), generator=generator)
    return pieces[kinds[:, None], piece, start + torch.arange(length)]


class Layer(nn.Module):
    def __init__(self, width: int, heads: int = 4) -> None:
        super().__init__()
        self.heads = heads
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.out = nn.Linear(width, width)
        self.mlp = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU())
        self.mlp.append(nn.Linear(2 * width, width))

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.attend(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        later = torch.full((x.shape[1], x.shape[1]), -torch.inf).triu(1)
        shares = (query @ key.mT / query.shape[-1] ** 0.5 + later).softmax(dim=-1)
        x = x + self.out((shares @ value).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class LanguageModel(nn.Module):
    def __init__(self, context: int, width: int = 48, depth: int = 2) -> None:
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, width)
        self.places = nn.Parameter(torch.randn(context, width))
        self.layers = nn.Sequential(*(Layer(width) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, CHARACTERS))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.characters(x) + self.places))
