"""One job of the command, from its config to its files."""

import logging
import time
import warnings
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchdec.cli import custom, schema, settings
from torchdec.cli.build import Job, build, named_method, with_typed_paths
from torchdec.cli.summary import summary
from torchdec.comm import Communicator, rendezvous
from torchdec.data import sites
from torchdec.sites.connect import communicator_for, lost_peer_policy
from torchdec.support import checks
from torchdec.trainer import run_dir
from torchdec.trainer.checkpoints import Checkpoints, on_first_rank
from torchdec.trainer.recording import fit_and_record
from torchdec.trainer.result import Result, conclude, is_superseded, log_certificate
from torchdec.trainer.site_results import SiteComparison
from torchdec.trainer.trainer import Trainer

_log = logging.getLogger("torchdec")  # Its messages are kept in the result.
_progress = logging.getLogger("torchdec.progress")


def train(composed: DictConfig, directory: Path) -> None:
    """What the readers guessed and what the library warned of is logged, and kept in the result."""
    notes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return True

    _log.addFilter(keep)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *source: _log.info(message)  # type: ignore[assignment]
            config = schema.plain(composed)
            with closing(_communicator(config)) as comm:
                _train(config, comm, directory, notes)
    finally:
        _log.removeFilter(keep)


def _communicator(config: dict[str, Any]) -> Communicator:
    timeout = checks.positive("timeout", config["timeout"])
    peers, key = (config[name] and custom.as_typed(config[name]) for name in ("peers", "key"))
    named = named_method(config) if peers else None
    can_continue = (named is None or named.supports_peer_loss) and config["problem"]["name"] != "hard"
    on_lost_peer = config["on_lost_peer"] = lost_peer_policy(config["on_lost_peer"], peers, key, can_continue)
    if peers and config["data"].get("path"):  # The other sites should not wait, and then fail, for a mistyped path.
        sites.require_any(with_typed_paths(config["data"])["path"], "data.path")
    group = rendezvous.join(timeout) if on_lost_peer == "raise" else None
    return communicator_for(group, timeout, on_lost_peer, config["peer_timeout"], peers, key)


def _train(config: dict[str, Any], comm: Communicator, directory: Path, notes: list[str]) -> None:
    checkpoints = Checkpoints(comm, directory)
    saved = checkpoints.read(config["resume"])
    settings.follow_checkpoint(config, saved and saved["settings"])
    comm.check_same_config(settings.needed_for_reading(config))
    job = build(config, _log.info, comm, saved)
    identity = settings.run_settings(config, job)
    in_step = {key: getattr(job.config, key) for key in ("rounds", "tolerance", "checkpoint_every", "log_every")}
    comm.check_same_config(settings.shared_by_ranks(identity) | in_step)

    trainer = Trainer(job.task, job.network, job.method, job.config, comm)
    if saved:
        checkpoints.restore(trainer, saved, identity, settings.implied_settings())
        _progress.info(f"Resuming from round {trainer.engine.round}.")
    elif job.config.resume:
        _progress.info("No checkpoint yet; starting anew.")
    del saved
    exact = job.config.exact
    optimum = None if exact is False else on_first_rank(comm, lambda: job.task.optimum(bool(exact)))

    began = time.time()
    timer = time.perf_counter()
    fit_and_record(trainer, directory, lambda: checkpoints.save(trainer, identity), optimum, settings.hparams(config))
    seconds = time.perf_counter() - timer
    result, leads = _conclude(trainer, job, optimum)
    result.seconds = seconds
    result.notes = notes

    writes = leads or comm.has_own_files
    if writes and is_superseded(result, comm.own_rank, directory, began):
        _log.warning(f"The other ranks have ended without this one. Their result stays in {directory}.")
        directory = checkpoints.own_folder
    elif leads or comm.site_names:
        log_certificate(result, directory)
    try:
        if writes:
            _save_model(trainer, job, config, directory)
    finally:  # Also with a full disk, this rank may be the only way from one site to another.
        if job.data and job.data.sites and job.make_task and (writes or job.data.holders):
            result.sites = SiteComparison(trainer, job.data, job.method, job.make_task, _log.warning).results()
    if writes:
        run_dir.save(directory / run_dir.RESULT, result.as_dict(), comm.own_rank)
        print(summary(result, directory, comm.site_names[comm.own_rank] if comm.site_names else None))


def _conclude(trainer: Trainer, job: Job, optimum: float | None) -> tuple[Result, bool]:
    """Return the result, and whether this rank has led the ranks that are there."""
    comm = trainer.comm

    def finish() -> tuple[Result, bool]:
        return conclude(trainer, job.data, optimum, _log.info if comm.rank else _log.warning), comm.rank == 0

    with comm.traffic.counted_as("results"):
        outcome = comm.run_in_quorum(finish, "the result")
    comm.stop_admitting()
    return outcome


def _save_model(trainer: Trainer, job: Job, config: dict[str, Any], directory: Path) -> None:
    rank = trainer.comm.own_rank
    run_dir.save(directory / run_dir.MODEL, trainer.optimizer.model.state_dict(), rank)
    if job.data:
        described = {"classes": job.data.classes, "encoding": asdict(job.data.encoding), "model": config["model"]}
        run_dir.save(directory / run_dir.ENCODING, described | {"loss": config["problem"]["loss"]}, rank)
