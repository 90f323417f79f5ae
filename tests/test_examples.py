"""Each example as it is; and with one worker, against the same text without its one line."""

import re

import lightning
import pytest
import torch

from examples.with_lightning import DecentralizedSVM
from tests.helpers import ROOT, linear, same, toy
from torchdec import WorkerLoader, networks

# The least accuracy of the full run, and the length of a short one.
EXAMPLES = {
    "svm": (0.98, 50),
    "cnn": (0.9, 2),
    "language_model": (0.33, 1),  # Always guessing a space gives about 0.25.
    "transformer": (0.95, 20),
    "graphs": (0.9, 3),
    "with_lightning": (0.95, 3),
}


def run(name, *arguments, edit=None):
    text, names = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8"), {"__name__": __name__}
    if edit:
        text, count = re.subn(*edit, text)
        assert count == 1
    exec(compile(text, name, "exec"), names)
    return names["main"](*arguments)


@pytest.mark.filterwarnings("error::UserWarning:torchdec")
@pytest.mark.parametrize("name", EXAMPLES)
def test_it_learns(name):
    assert run(name)[1] > EXAMPLES[name][0]


@pytest.mark.parametrize("name", EXAMPLES)
def test_one_worker_gives_the_plain_result(name):
    alone, plain = (
        run(name, EXAMPLES[name][1], edit=edit)
        for edit in [(r"(networks\.\w+)\(\d+\)", r"\1(1)"), (r".*torchdec\.decentralize.*", "")]
    )
    same(alone[0].state_dict(), plain[0].state_dict(), 1e-6)
    assert alone[1] == plain[1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"gradient_clip_val": 0.2, "accumulate_grad_batches": 2}])
def test_lightning_resumes_exactly_and_equals_a_loop(tmp_path, options):
    x, y = toy()
    (batch,) = WorkerLoader(list(zip(x.chunk(4), y.chunk(4), strict=True)))

    def fit(epochs, checkpoint=None):
        svm = DecentralizedSVM(linear(), networks.Ring(4))
        trainer = lightning.Trainer(max_epochs=epochs, default_root_dir=tmp_path, logger=False, **options)
        trainer.fit(svm, *(torch.utils.data.DataLoader(v, None) for v in ([batch] * 6, [(x, y)])), ckpt_path=checkpoint)
        return svm.model, trainer

    (whole, trainer), looped = fit(6), DecentralizedSVM(linear(), networks.Ring(4))
    same(fit(6, fit(3)[1].checkpoint_callback.best_model_path)[0].weight, whole.weight)
    optimizer = looped.configure_optimizers()
    for _ in range(trainer.global_step):
        optimizer.zero_grad()
        looped.training_step(batch, 0).backward()
        torch.nn.utils.clip_grad_norm_(looped.parameters(), options.get("gradient_clip_val", 1e9))
        optimizer.step()
    same(looped.model.weight, whole.weight, 1e-12)
