"""The entry point: Hydra for training, `predict` for a finished run, and errors without tracebacks."""

import logging
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchdec.command import launch, schema
from torchdec.training.run import Stopped


def conf_directory() -> Path:
    """conf/ lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def main() -> None:
    handler, log = logging.StreamHandler(), logging.getLogger("torchdec")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING if launch.rank() else logging.INFO)
    if sys.argv[1:2] == ["predict"]:
        from torchdec.command.predict import predict

        sys.exit(_guarded(lambda: predict(sys.argv[2:])))

    schema.register()
    threading.excepthook = _thread_error
    sys.argv[1:1] = launch.hydra_overrides(sys.argv[1:])
    statuses = [0]

    @hydra.main(str(conf_directory()), "config", version_base="1.3")
    def job(config: DictConfig) -> None:
        from torchdec.command.train import train  # Here, so that --help need not wait for pandas and scikit-learn.

        # A job that fails does not take the rest of a sweep with it.
        statuses.append(_guarded(lambda: train(config, Path(HydraConfig.get().runtime.output_dir))))

    statuses.append(_guarded(job))
    launch.leave()
    sys.exit(max(statuses))


def _thread_error(failure: threading.ExceptHookArgs) -> None:
    """When TensorBoard's thread cannot write, the main thread gets the same error and reports it."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def _guarded(action: Callable[[], None]) -> int:
    try:
        action()
    except Stopped as stopped:
        logging.getLogger("torchdec").info(stopped)
        sys.exit(128 + stopped.number)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os._exit(141)
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        where = f" (rank {launch.rank()})" if launch.size() > 1 else ""
        print(f"torchdec{where}: error: {error}", file=sys.stderr)
        return 1
    return 0
