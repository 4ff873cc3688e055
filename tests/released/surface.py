"""The public surface of the resest that is installed, found through public names alone.

An *offer* is something that a program may use. A *demand* is something that it must give.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re

import pandas as pd
import pyarrow.parquet as pq

import resest.flows
import resest_core
import resest_core.theory
from resest.conf.settings import load_settings
from resest.flows.cli import main


def _usage(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return text.getvalue()


def commands():
    for command in re.findall(r"^    ([a-z]+)\b", _usage(), re.MULTILINE):
        yield "offers", f"resest {command}"
        usage = _usage(command).partition("\n\n")[0]
        for optional, flag, value in re.findall(r"(\[?)(--[a-z-]+)(\s+[A-Z])?", usage):
            yield "offers", f"resest {command}: {flag}{' VALUE' * bool(value)}"
            if not optional:
                yield "demands", f"resest {command}: {flag}"


def settings():
    for name, value in load_settings().model_dump().items():
        for key, one in value.items() if isinstance(value, dict) else [("", value)]:
            yield "offers", f"setting {name}.{key}".rstrip(".") + f": {type(one).__name__}"


def names():
    for module in (resest_core, resest_core.theory, resest.flows):
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            yield "offers", label
            if inspect.isclass(thing) and issubclass(thing, BaseException):
                for base in thing.__mro__[1:-2]:
                    yield "offers", f"{label}: is a {base.__name__}"
            elif not inspect.isabstract(thing):
                yield from _parameters(label, getattr(thing, "fn", thing))
            if dataclasses.is_dataclass(thing):
                for member in {*dir(thing), *thing.__annotations__}:
                    if not member.startswith("_"):
                        yield "offers", f"{label}: .{member}"


def _parameters(label, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield "offers", f"{label}: {parameter.name}="
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield "offers", f"{label}: {parameter.name} in place {place}"
        if parameter.default is parameter.empty:
            yield "demands", f"{label}: {parameter.name}"
        else:
            yield "offers", f"{label}: {parameter.name} defaults to {parameter.default!r}"


def lake_columns(lake, day):
    for path in lake.glob(f"*/day={day}/part.parquet"):
        for column in pq.read_schema(path):
            yield "offers", f"table {path.parts[-3]}: {column.name} {column.type}"


def result_columns(estimates, folder):
    for name in ("states", "detections", "alarms"):
        for place, column in enumerate(getattr(estimates, name)):
            yield "offers", f"Estimates.{name}: {column} in place {place}"
        for place, column in enumerate(pd.read_csv(folder / f"{name}.csv")):
            yield "offers", f"{name}.csv: {column} in place {place}"


def json_keys(command, text):
    def walk(value, path):
        for key, item in value.items() if isinstance(value, dict) else ():
            yield "offers", f"resest {command} --json: {path}{key}"
            yield from walk(item, f"{path}{key}.")

    return walk(json.loads(text), "")


def gather(*parts):
    found = {"offers": set(), "demands": set()}
    for part in parts:
        for kind, line in part:
            found[kind].add(line)
    return {kind: sorted(lines) for kind, lines in found.items()}


def breaks(released, present):
    """What was offered and is gone, and what an old command or function newly demands."""
    old = set(released["offers"])
    return [f"gone: {line}" for line in sorted(old - set(present["offers"]))] + [
        f"newly required: {line}"
        for line in present["demands"]
        if line not in released["demands"] and line.partition(":")[0] in old
    ]
