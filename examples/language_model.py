"""An LSTM that predicts the next character of Python's own help: `python examples/language_model.py`.

The input is `[time, batch]`, the state is carried from one batch to the next, and two weights are tied.
"""

from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

import torchdec

STREAMS, LENGTH = 16, 16
State = tuple[Tensor, Tensor]


class LanguageModel(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embed, self.lstm, self.decode = nn.Embedding(256, width), nn.LSTM(width, width), nn.Linear(width, 256)
        self.decode.weight = nn.init.normal_(self.embed.weight, std=0.1)  # type: ignore[assignment]

    def forward(self, characters: Tensor, state: State | None) -> tuple[Tensor, State]:
        out, new = self.lstm(self.embed(characters), state)
        return self.decode(out), new


def main(epochs: int = 3) -> tuple[nn.Module, float]:
    torch.manual_seed(0)
    text = torch.tensor(list(topics["specialnames"].encode()[: 1200 * STREAMS]))
    train, test = text.view(STREAMS, -1).T.split([1025, 175])

    model = LanguageModel()
    optimizer: torch.optim.Optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    model, optimizer = torchdec.decentralize(model, optimizer, torchdec.networks.Ring(4))

    for epoch in range(epochs):
        model.train()
        state = None
        for now, following in zip(train[:-1].split(LENGTH), train[1:].split(LENGTH), strict=True):
            optimizer.zero_grad()
            scores, (h, c) = model(now, state)
            state = h.detach(), c.detach()
            nn.functional.cross_entropy(scores.flatten(0, 1), following.flatten()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()

        model.eval()
        with torch.no_grad():
            accuracy = (model(test[:-1], None)[0].argmax(dim=2) == test[1:]).float().mean().item()
        print(f"epoch {epoch + 1}: {accuracy:.1%} of the test characters predicted")
    return model, accuracy


if __name__ == "__main__":
    main()
