"""Each example as it is; and with one worker, against the same text without its one line."""

import json
import re

import lightning
import pytest
import torch
import transformers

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
    "one_graph": (0.8, 40),
    "with_lightning": (0.95, 3),
    "with_trainer": (0.9, 1),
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


WITHOUT_THE_LINE = (r".*torchdec\.decentralize.*", "")


@pytest.mark.filterwarnings("error::UserWarning:torchdec")
def test_the_trainer_resumes_exactly_and_starts_at_the_plain_loss(tmp_path):
    whole = run("with_trainer", 2, tmp_path / "whole")[0]
    resumed = run("with_trainer", 2, tmp_path / "resumed", tmp_path / "whole" / "checkpoint-10")[0]
    same(resumed.state_dict(), whole.state_dict())
    run("with_trainer", 2, tmp_path / "plain", edit=WITHOUT_THE_LINE)
    ours, plain = (
        json.loads((tmp_path / name / "checkpoint-10" / "trainer_state.json").read_text())
        for name in ("whole", "plain")
    )
    assert ours["log_history"][0]["loss"] == pytest.approx(plain["log_history"][0]["loss"], rel=1e-4)
    assert ours["total_flos"] == plain["total_flos"]


@pytest.mark.filterwarnings("error::UserWarning:torchdec")
def test_lora_keeps_one_base_model_and_saves_the_merged_one(tmp_path):
    config = transformers.GPT2Config(
        vocab_size=256, n_positions=64, n_embd=128, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0
    )
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path / "base")
    transformers.ByT5Tokenizer().save_pretrained(tmp_path / "base")
    ours, plain = (
        run("lora", str(tmp_path / "base"), tmp_path / name, 16, edit=edit)
        for name, edit in (("ours", None), ("plain", WITHOUT_THE_LINE))
    )
    assert ours["bytes of weights"] < 1.3 * plain["bytes of weights"]
    assert ours["loss before"] == pytest.approx(plain["loss before"], rel=1e-5)
    assert ours["loss of the saved model"] == pytest.approx(ours["loss after"], rel=1e-4)
    assert ours["loss after"] < ours["loss before"] - 0.05


@pytest.mark.filterwarnings("ignore")
def test_a_whole_lightning_module_logs_its_metric_and_averages_its_weights():
    ours, plain = run("lightning_module"), run("lightning_module", edit=WITHOUT_THE_LINE)
    assert ours["first step"] == pytest.approx(plain["first step"], rel=1e-5)
    assert ours["validation accuracy"] > 0.9
