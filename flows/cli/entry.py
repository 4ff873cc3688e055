"""The command line's arguments and exit status. Nothing heavy is imported until they are parsed."""

import argparse
import errno
import gc
import io
import logging
import os
import re
import shlex
import shutil
import signal
import sys
import warnings
from collections.abc import Sequence
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import Any

FAILED, WRONG_USE, INTERRUPTED = 1, 2, 130


def _day(text: str) -> date:
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return date.fromisoformat(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a day; write it as YYYY-MM-DD")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


_ESTIMATORS = "bayes, rwl1-prior, rwl1, wls, wls-lnr or prior-only"
_SCENARIOS = (
    "what to simulate: clean (nothing); an attack (sensor-bias:0.3, state-bias:5, scaling:0.2, "
    "load-shift:0.2, ramp:0.2, playback:0.3, prior-aware:0.3, fake-trip:1, scaled-auxiliary:0.2 or "
    "false-auxiliary); an event (generator-trip, load-loss:1, line-outage or tap-move); or two of "
    "these joined by +. The number is the level, which you may change"
)
_FLAGS: dict[str, dict[str, Any]] = {
    "start": {"type": _day, "metavar": "DAY", "help": "the first New York day, YYYY-MM-DD"},
    "end": {"type": _day, "metavar": "DAY", "help": "the last day, included"},
    "day": {"type": _day, "metavar": "DAY", "help": "the day that the prior is for, YYYY-MM-DD"},
    "source": {
        "metavar": "URL|DIR|FILE",
        "help": "where NYISO's files are (default: NYISO's site)",
    },
    "scenario": {"action": "append", "metavar": "S", "help": f"{_SCENARIOS}. May be repeated"},
    "estimator": {"action": "append", "metavar": "E", "help": f"{_ESTIMATORS}; may be repeated"},
    "force": {"action": "store_true", "help": "redo the work even if it is up to date"},
    "workers": {"type": _count, "metavar": "N", "help": "processes to use (default: all cores)"},
    "workers:threads": {
        "type": _count,
        "metavar": "N",
        "help": "threads to use (default: all cores)",
    },
    "format": {
        "choices": ("csv", "parquet"),
        "default": "csv",
        "help": "the format of the result files (default: csv)",
    },
    "report": {"action": "store_true", "help": "also write report.html, a page for an operator"},
    "dask": {"metavar": "ADDRESS", "help": "run the days on this Dask scheduler's workers"},
    "port": {"type": _count, "metavar": "N", "help": "the port on 127.0.0.1 (default: 5000)"},
    "json": {"action": "store_true", "help": "print JSON"},
    "check": {"action": "store_true", "help": "exit with 1 if the lake is not up to date"},
    "out:folder": {"metavar": "DIR", "help": "the folder to write to"},
    "out:file": {"metavar": "FILE", "help": "the HTML file to write"},
    "trials": {
        "type": _count,
        "default": 200,
        "metavar": "N",
        "help": "trials for each point of a curve (default: 200)",
    },
    "estimator:more": {
        "action": "append",
        "metavar": "E",
        "help": "an estimator to run besides the paper's; may be repeated",
    },
    "estimator:one": {
        "default": "bayes",
        "metavar": "E",
        "help": f"{_ESTIMATORS} (default: bayes)",
    },
    "grid": {
        "metavar": "NAME|FILE",
        "help": "a pandapower case such as case14, or a pandapower, MATPOWER, PSS/E or CGMES file",
    },
    "meters": {"metavar": "FILE", "help": "the meter list: what each meter measures, and where"},
    "readings": {
        "metavar": "FILE",
        "help": "the meters' readings with their times, as CSV, Parquet or a workbook",
    },
    "auxiliary": {
        "metavar": "FILE",
        "help": "data that helps to predict the load, such as prices or a forecast, with its times",
    },
    "switching": {
        "metavar": "FILE",
        "help": "the switching record: time, element_type, element, attribute and value",
    },
    "events": {
        "choices": ("believe", "doubt"),
        "help": "what to do with an unconfirmed event: believe follows it (the default), and doubt "
        "stays with the prior and raises the alarm",
    },
    "as-stated": {
        "action": "store_true",
        "help": "list the errors found in the grid model and the meters, but do not correct them",
    },
    "model": {"metavar": "DIR", "help": "the model folder that `resest fit` wrote"},
    "folder": {"metavar": "DIR", "help": "the folder to write the files to"},
    "force:files": {"action": "store_true", "help": "replace files of the same names"},
    "model:prior": {"metavar": "DIR", "help": "analyse the model folder that `resest fit` wrote"},
    "protect": {"type": _count, "metavar": "N", "help": "choose N more meters to protect"},
    "out:meters": {
        "metavar": "FILE",
        "help": "write the meter list to this CSV file, with the chosen meters marked as trusted",
    },
    "plot": {
        "metavar": "FILE",
        "help": "a PNG file for the attacker's largest error against N (default: beside --out)",
    },
    "timezone": {
        "metavar": "ZONE",
        "help": "the time zone of times that have no offset, such as Europe/Berlin",
    },
    "lake": {
        "metavar": "DIR",
        "help": "the pipeline's data folder (default: $RESEST_LAKE, or else ./data_lake)",
    },
    "config": {"metavar": "FILE", "help": "a TOML file of settings"},
    "verbose": {"action": "store_true", "help": "show logs, all warnings, and tracebacks"},
}
# Each command: the module that carries it out, what it does, and its flags (! marks the required,
# and @ an argument with no flag).
_COMMANDS = {
    "demo": ("demo", "run the whole pipeline offline, on synthetic files", "workers"),
    "ingest": ("commands", "store NYISO's files in the lake", "start end source force"),
    "train": ("commands", "fit, validate and register the prior for a day", "day! force"),
    "replay": (
        "commands",
        "estimate and score every 5-minute interval under simulated attacks and events",
        "start! end! scenario estimator force workers dask",
    ),
    "backfill": (
        "commands",
        "ingest, train and replay a range of days",
        "start! end! source scenario estimator force workers dask",
    ),
    "serve": ("commands", "run the nightly schedule, with Prefect's and MLflow's UIs", ""),
    "secure": ("commands", "turn on the login of the lake's Prefect server", ""),
    "ui": ("commands", "serve MLflow's UI", "port"),
    "status": ("status", "show what the lake holds and lacks", "json check"),
    "report": (
        "commands",
        "write an HTML report on a range of the lake's days",
        "start! end! out:file!",
    ),
    "reproduce": (
        "commands",
        "run the paper's experiments on a backfilled lake",
        "start! end! out:folder! trials estimator:more force workers",
    ),
    "analyze": (
        "analyze",
        "show what a grid's meters can guarantee, and which of them to protect",
        "grid meters model:prior protect out:meters plot json",
    ),
    "example": (
        "example",
        "write example input files, with an attack, an event and a model fault in them",
        "folder@ grid force:files",
    ),
    "fit": (
        "own_files",
        "fit a prior to your own history",
        "grid! meters! readings! auxiliary switching out:folder! timezone as-stated",
    ),
    "estimate": (
        "own_files",
        "estimate states from your readings, with --model or else with --grid and --meters",
        "model grid meters readings! auxiliary switching out:folder! estimator:one events timezone "
        "format report workers:threads",
    ),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="resest",
        description="Power-system state estimation that stays right under false data injection.",
        epilog="Start with `resest demo` for the pipeline, or `resest example` for your own grid. "
        "The exit status is 0 for success, 1 if part of the work failed, and 2 for a wrong command "
        "or input.",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, purpose, flags) in _COMMANDS.items():
        # No abbreviations: one that works today would break when a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for flag in [*flags.split(), "lake", "config", "verbose"]:
            entry = flag.rstrip("!@")
            option = entry.partition(":")[0]
            if flag.endswith("@"):
                command.add_argument(option, **_FLAGS[entry])
            else:
                command.add_argument(f"--{option}", required=flag != entry, **_FLAGS[entry])
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    given = build_parser().parse_args(arguments)
    _set_up_process(given.verbose)
    try:
        module = import_module(f"resest.flows.cli.{_COMMANDS[given.command][0]}")
        return int(getattr(module, given.command)(given))
    except BaseException as error:
        cause = error.__context__ if isinstance(error, SystemExit) else error  # as rich leaves it
        if isinstance(cause, BrokenPipeError):
            return FAILED
        if given.verbose:
            logging.exception("resest %s stopped", given.command)
        status, message = _explain(error)
        print(f"resest {given.command}: {message}", file=sys.stderr)
        return status


def program() -> str:
    """The command as it can be pasted in any folder, whether or not it is on the path."""
    return "resest" if shutil.which("resest") else shlex.quote(str(Path(sys.argv[0]).resolve()))


def _explain(error: BaseException) -> tuple[int, str]:
    from resest.conf.settings import SettingsError
    from resest_core.errors import InputError

    again = "nothing is lost, and the same command goes on from here"
    if isinstance(error, InputError | SettingsError):
        return WRONG_USE, str(error)
    if not isinstance(error, Exception):
        return INTERRUPTED, f"stopped; {again}"
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or re.search("No space left|disk is full", str(error)):
        place = getattr(error, "filename", None) or "the lake"
        return FAILED, f"the disk is full, writing {place}. Free some space: {again}"
    if isinstance(error, OSError) and error.filename:
        return FAILED, f"{error.filename}: {error.strerror}; check the path and its permissions"
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status == 401 and type(error).__module__.startswith(("prefect", "httpx")):
        return FAILED, (
            "Prefect's server refused the login; if it is your own, set PREFECT_API_AUTH_STRING or "
            "PREFECT_API_KEY, and if the lake's secret has changed, restart `resest serve`"
        )
    first_line = str(error).strip().partition("\n")[0]
    return FAILED, f"{type(error).__name__}: {first_line} (--verbose shows where)"


def _set_up_process(verbose: bool) -> None:
    gc.set_threshold(20_000)  # at the default, collections take a fifth of the time of imports
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # days run in parallel; small matrices do not
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may have no γ
        sys.stdout.reconfigure(errors="replace")
    if not verbose:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
        os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
        os.environ.setdefault("PYTHONWARNINGS", "ignore")
        logging.getLogger().addHandler(logging.NullHandler())
        warnings.simplefilter("ignore")
