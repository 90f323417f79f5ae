"""Long float32 runs of the default, on networks that are hard on dual methods."""

import numpy as np
import torch
from omegaconf import DictConfig

from experiments import cases, report
from torchdec import methods
from torchdec.tasks.config import TrainConfig
from torchdec.trainer.trainer import Trainer


@report.experiment("stability")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)
    figure, axis = report.panels(1, 1)
    figure.set_size_inches(7, 4.2)
    marks, rows = np.linspace(0, config.rounds, config.points + 1)[1:].round(), []
    for name, n in config.networks.items():
        problem = cases.problem(config.problem, config.data_dir, "label_sorted", n)
        trainer = Trainer(problem, cases.network(name, n), methods.Tracked(), TrainConfig(rounds=config.rounds))
        optimizer = trainer.optimizer
        worst = []
        for mark in marks:
            trainer.fit(until=int(mark))
            worst.append(cases.gaps(problem, optimizer, cases.optimum(problem))[1])
        axis.semilogy(marks, worst, label=f"{name}, {n} workers")
        late = max(worst[len(worst) // 2 :])
        rows.append({"network": name, "workers": n, "largest gap in the second half": late, "final gap": worst[-1]})
    report.write_table("stability", rows)
    axis.set(xlabel="rounds", ylabel="worst worker's relative gap")
    axis.legend(fontsize=9)
    report.write_figure("stability", figure)


if __name__ == "__main__":
    main()
