"""Run a server so that it cannot outlive the command that wanted it, even after `kill -9`.

The command starts this file as a small process of its own, and holds its standard input open.
When that closes, for whatever reason, the server's whole process group is stopped.
"""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

_GRACE_SECONDS = 20  # for a server to stop before it is killed; a round choice


def supervise(lock_path: str, command: list[str]) -> int:
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    threading.Thread(target=_await_closing, args=(stop,), daemon=True).start()
    with Path(lock_path).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # a killed command's server may still be closing
        if stop.is_set():
            return 0
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
        while server.poll() is None and not stop.wait(0.05):
            pass
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(_GRACE_SECONDS)
            for _ in range(40):  # its children get two more seconds
                os.killpg(server.pid, 0)
                time.sleep(0.05)
            os.killpg(server.pid, signal.SIGKILL)
        return server.wait()


def _await_closing(stop: threading.Event) -> None:
    os.read(0, 1)
    stop.set()


if __name__ == "__main__":
    sys.exit(supervise(sys.argv[1], sys.argv[2:]))
