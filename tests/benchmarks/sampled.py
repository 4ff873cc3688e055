"""Run a command with one worker, and print the share of its time that is not mathematics."""

import sys
import threading
import time
import traceback

from resest.flows import cli


def sample(totals):
    last = time.perf_counter()
    while True:
        time.sleep(0.01)
        frame = sys._current_frames()[threading.main_thread().ident]
        files = " ".join(caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
        now = time.perf_counter()
        totals["resest_core" in files and "importlib" not in files] += now - last
        last = now


if __name__ == "__main__":
    totals = {True: 0.0, False: 0.0}
    threading.Thread(target=sample, args=(totals,), daemon=True).start()
    status = cli.main([*sys.argv[1:], "--workers", "1"])
    print(totals[False] / sum(totals.values()))
    sys.exit(status)
