"""An SVM in Lightning, with validation, early stopping and checkpoints: `python examples/with_lightning.py`."""

import tempfile
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from torchdec import losses, networks


class DecentralizedSVM(lightning.LightningModule):
    def __init__(self, model: nn.Module, network: networks.Network, rounds: int | None = None) -> None:
        super().__init__()
        self.model, self.network, self.rounds = model, network, rounds

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer: torch.optim.Optimizer = torch.optim.SGD(self.parameters(), lr=0.1, weight_decay=0.01)
        self.model, optimizer = torchdec.decentralize(self.model, optimizer, self.network, rounds=self.rounds)
        return optimizer

    def training_step(self, batch: Any, index: int) -> Tensor:
        x, y, weight = batch
        return losses.hinge(self.model(x), y, weight=weight)

    def validation_step(self, batch: Any, index: int) -> None:
        x, y = batch
        self.log("validation_loss", losses.hinge(self.model(x), y), prog_bar=True)


def main(epochs: int = 30) -> tuple[nn.Module, float]:
    torch.manual_seed(0)
    x = torch.randn(1000, 10)
    y = (x[:, 0] - x[:, 1]).sign()
    train = torchdec.WorkerLoader(torchdec.partition((x[:800], y[:800]), 8, "label_sorted"), batch_size=10)
    validation = DataLoader(TensorDataset(x[800:], y[800:]), batch_size=100)
    network = networks.Ring(8)

    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="validation_loss")
        callbacks = [best, EarlyStopping("validation_loss", min_delta=0.005)]
        trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=False, callbacks=callbacks)
        trainer.fit(DecentralizedSVM(nn.Linear(10, 1), network), train, validation)
        svm = DecentralizedSVM.load_from_checkpoint(best.best_model_path, model=nn.Linear(10, 1), network=network)

    accuracy = (svm.cpu().model(x[800:]).squeeze(1).sign() == y[800:]).float().mean().item()
    print(f"validation accuracy of the best checkpoint: {accuracy:.1%}")
    return svm.model, accuracy


if __name__ == "__main__":
    main()
