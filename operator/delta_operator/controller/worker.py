"""A worker process: reads pickled Work from standard input, and answers each with (result, failure)."""

import ctypes
import importlib
import os
import pickle
import resource
import signal
import struct
import sys
import traceback
from contextlib import suppress
from pathlib import Path

HEADER = struct.Struct("!Q")
"""The length of the message that follows."""

_PR_SET_PDEATHSIG = 1


def _main(controller_pid: int, memory_bytes: int, preload: str) -> None:
    if sys.platform == "linux":
        # Elsewhere a worker outlives a killed controller until its present work ends.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # When the machine runs short of memory, the kernel should take a worker and not the controller.
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
    if os.getppid() != controller_pid:
        return
    # This fails where the hard limit is lower already.
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, memory_bytes))
    # Solvers print, and that must not reach the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    importlib.import_module(preload)
    while header := sys.stdin.buffer.read(HEADER.size):
        reply = _answer(sys.stdin.buffer.read(*HEADER.unpack(header)), memory_bytes)
        replies.write(HEADER.pack(len(reply)) + reply)
        replies.flush()


def _answer(request: bytes, memory_bytes: int) -> bytes:
    try:
        return pickle.dumps((pickle.loads(request).run(), None))
    except MemoryError:
        failure = f"the solve ran out of memory: its limit is {memory_bytes // 2**20} MiB"
    except Exception as error:
        traceback.print_exc()
        failure = f"the solve crashed: {type(error).__name__}: {error}"
    return pickle.dumps((None, failure))


if __name__ == "__main__":
    _main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
