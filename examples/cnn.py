"""A CNN on 8 × 8 digits, with a test after every epoch: `python examples/cnn.py`."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec


def main(epochs: int = 8) -> tuple[nn.Module, float]:
    torch.manual_seed(0)
    digits = load_digits()
    x, y = torch.tensor(digits.images[:, None].tolist()) / 16, torch.tensor(digits.target)
    loader = DataLoader(TensorDataset(x[:1477], y[:1477]), batch_size=64, shuffle=True)  # The last batch has 5 rows.

    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, bias=False), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Flatten(), nn.Dropout(0.1), nn.Linear(128, 10)),
    )
    optimizer: torch.optim.Optimizer = torch.optim.AdamW(model.parameters())
    model, optimizer = torchdec.decentralize(model, optimizer, torchdec.networks.Ring(8))
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, epochs=epochs, steps_per_epoch=len(loader))

    for epoch in range(epochs):
        model.train()
        for images, labels in loader:
            model.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
            scheduler.step()

        model.eval()
        with torch.no_grad():
            accuracy = (model(x[1477:]).argmax(dim=1) == y[1477:]).float().mean().item()
        print(f"epoch {epoch + 1}: test accuracy {accuracy:.1%}")
    return model, accuracy


if __name__ == "__main__":
    main()
