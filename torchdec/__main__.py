"""Where the command's process starts."""

import atexit
import gc


def start() -> None:
    # Imports make a million objects and no garbage. Looking through them would take a third of a short run.
    gc.disable()
    from torchdec.command.main import main

    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
    atexit.register(gc.freeze)
    main()


if __name__ == "__main__":
    start()
