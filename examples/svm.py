"""A linear SVM on the breast cancer data, with each worker seeing one class only: `python examples/svm.py`."""

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import nn

import torchdec


def main(steps: int = 2000) -> tuple[nn.Module, float]:
    torch.manual_seed(0)
    features, labels = load_breast_cancer(return_X_y=True)
    order = labels.argsort()
    x, y = torch.tensor(scale(features)[order].tolist()), torch.tensor(2 * labels[order] - 1)

    model = nn.Linear(30, 1)
    optimizer: torch.optim.Optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.01)
    model, optimizer = torchdec.decentralize(model, optimizer, torchdec.networks.RandomMatching(8))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    for _ in range(steps):
        optimizer.zero_grad()
        torch.relu(1 - y * model(x).squeeze(1)).mean().backward()
        optimizer.step()
        scheduler.step()

    model.eval()
    accuracy = (model(x).squeeze(1).sign() == y).float().mean().item()
    print(f"accuracy: {accuracy:.1%}")
    return model, accuracy


if __name__ == "__main__":
    main()
