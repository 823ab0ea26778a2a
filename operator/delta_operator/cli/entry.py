"""Where deltactl starts, before anything that is slow to import."""

import gc
import os
import signal
import sys

_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    """The kernel drops a signal that a container's first process has no handler for, so that comes first."""
    if sys.argv[1:2] in (["controller"], ["driver"], ["mock-switch"]):
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))  # It holds nothing yet.
    # Imports make many objects and no garbage. Collecting among them, then and at exit, is a fifth of a short run.
    gc.set_threshold(200_000)
    # NumPy would start a thread for each core, and each spins for a tenth of a second. No matrix here needs them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Looking for them reads every installed package's metadata.
    from delta_operator.cli.main import main as run

    try:
        run()
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            os._exit(_INTERRUPTED)  # Python would wait for a cancelled solver, which can take seconds to notice.
        raise
    finally:
        gc.freeze()
