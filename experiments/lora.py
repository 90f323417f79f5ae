"""What fine-tuning with LoRA costs at several sites, beside the same script in plain torch."""

import io
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from experiments import report
from experiments.jobs import free_ports, on_ranks
from experiments.scale import peak_mb
from torchdec import decentralize
from torchdec.sites import keys


def adapted(config: DictConfig) -> Any:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    tiny = GPT2Config(n_embd=16, n_layer=1, n_head=2, vocab_size=100, bos_token_id=0, eos_token_id=0)
    base: Any = AutoModelForCausalLM.from_pretrained(config.base) if config.base else GPT2LMHeadModel(tiny)
    adapter = LoraConfig(r=config.rank, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    return get_peft_model(base, adapter)


def train(rank: int, config: DictConfig, folder: Path, peers: list[dict[str, str]]) -> dict[str, float]:
    """Without `peers`, it is the plain script. The tokens are random, as only the costs are measured."""
    model = adapted(config)
    optimizer: Any = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-3)
    if peers:
        model, optimizer = decentralize(model, optimizer, peers=peers, key=folder / f"{rank}.key", peer_timeout=60)
    torch.manual_seed(rank)
    for step in range(1, config.steps + 1):
        ids = torch.randint(100, list(config.batch))
        optimizer.zero_grad()
        model.train()(input_ids=ids, labels=ids).loss.backward()
        optimizer.step()
        if step % config.evaluate_every == 0:
            with torch.no_grad():
                model.eval()(input_ids=ids, labels=ids)
    torch.save(optimizer.state_dict(), saved := io.BytesIO())
    if peers:
        optimizer.finish()
    traffic = optimizer.traffic if peers else {"rounds": 0}
    sizes = {"state dict": saved.tell(), "sent in rounds": traffic["rounds"], "sent in all": sum(traffic.values())}
    return {"peak memory, MB": peak_mb()} | {f"{name}, MB": size / 1e6 for name, size in sizes.items()}


@report.experiment("lora")
def main(config: DictConfig) -> None:
    folder, port = report.directory(), free_ports(config.sites)
    peers = []
    for rank in range(config.sites):
        keys.write(folder / f"{rank}.key", pair := keys.generate())
        peers.append({"name": f"site_{rank}", "public_key": pair.public, "address": f"127.0.0.1:{port + rank}"})
    runs = [*on_ranks(train, 1, config, folder, [], environment={})]
    runs += on_ranks(train, config.sites, config, folder, peers, environment={})
    names = ["plain torch", *(peer["name"] for peer in peers)]
    report.write_table("lora", [{"process": name} | run for name, run in zip(names, runs, strict=True)])
    figure, axis = report.panels(1, 1)
    axis.bar_label(axis.bar(names, [run["peak memory, MB"] for run in runs]), fmt="%.0f")
    axis.set(ylabel="peak memory, MB")
    report.write_figure("lora", figure)


if __name__ == "__main__":
    main()
