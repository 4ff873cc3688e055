"""`resest example`, and the README's commands on what it writes."""

import re
import shlex
from io import StringIO
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from resest.flows import cli
from resest.flows.cli import progress
from resest.tasks.readers import long_files
from resest_core.api.stream import pieces
from tests.resest_core.api import station
from tests.world import ROOT

FILES = ["auxiliary.csv", "grid.json", "history.csv", "meters.csv", "readings.csv"]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.entry, "_set_up_process", lambda verbose: None)

    def run(line, status=0):
        code = cli.main(shlex.split(line)[1:])
        output = "".join(capsys.readouterr())
        assert code == status, output
        return output

    return run


def planted(said, what):
    day, first, last = re.search(rf"(\S+) (\S+) to (\S+) UTC, an {what}", said).groups()
    return pd.date_range(f"{day} {first}", f"{day} {last}", freq="15min", tz="UTC")


def results(folder):
    names = ("alarms", "events", "detections", "states")
    return (pd.read_csv(f"{folder}/{name}.csv", parse_dates=["time"]) for name in names)


def test_the_readmes_commands_find_what_was_planted(run, monkeypatch):
    lines = re.findall(r"^(?:resest|cd) .*", (ROOT / "README.md").read_text(), re.MULTILINE)
    said = run(lines[0])
    monkeypatch.chdir(lines[1].removeprefix("cd "))
    assert sorted(path.name for path in Path().iterdir()) == FILES
    outputs = [run(line) for line in lines[2:]]
    assert len(outputs) == 3 and all(line.removeprefix("resest") in said for line in lines[2:])
    assert "warning" not in said + outputs[0] + outputs[1]
    assert "on a wide prior around the base case" in outputs[2]

    attack, event = planted(said, "attack"), planted(said, "event")
    line, count = (int(re.search(text, said)[1]) for text in (r"line (\d+)", r"(\d+) meters are"))
    states = []
    for folder in ("results", "no-history"):
        alarms, events, detections, found = results(folder)
        assert alarms.alarm[alarms.time.isin(attack)].all() and not attack.isin(event).any()
        assert alarms.alarm[~alarms.time.isin(attack)].sum() <= 2
        outages = events.query("kind == 'outage'")
        assert outages.time.tolist() == event.tolist() and set(outages.element) == {line}
        flagged = detections[detections.flagged & detections.time.isin(attack)]
        assert abs(len(flagged) / len(attack) - count) < 2
        states.append(found.vm_pu)
    np.testing.assert_allclose(*states, atol=0.003)

    monkeypatch.setattr(long_files, "_PIECE", 20_000)
    monkeypatch.setattr(pieces, "_MOST", 32)
    monkeypatch.setattr(progress, "_FIRST_LINE", 0)
    said = run(f"{lines[3]} --format parquet --workers 2")
    assert " s: reading the readings" in said
    assert outputs[1].partition("Wrote")[0] in said and "and events.parquet in" in said
    for name in ("states", "detections", "alarms", "events"):
        stored = pd.read_parquet(f"results/{name}.parquet").to_csv(index=False)
        both = (
            pd.read_csv(one, parse_dates=["time"])
            for one in (StringIO(stored), f"results/{name}.csv")
        )
        pd.testing.assert_frame_equal(*both, check_dtype=False, atol=1e-7)


@pytest.mark.parametrize("flag", ["", "--as-stated"])
def test_fit_says_each_of_the_largest_findings_once(run, flag):
    history = station.history()
    largest = history.abs().mean().nlargest(14).index[::2]
    history[largest] *= [-1, 1.04, 0.96, 1.05, 0.95, 1.06, 0.94]
    history.to_csv("history.csv")
    station.meters().to_csv("meters.csv", index=False)
    pp.to_json(station.network(), "grid.json")
    said = run(
        f"resest fit --grid grid.json --meters meters.csv --readings history.csv --out m {flag}"
    )
    found = pd.read_csv("m/findings.csv")
    assert len(found) > 5 and found.applied.any() != bool(flag)
    assert f"Findings: {len(found)}, of which {found.applied.sum()} applied" in said
    assert [said.count(message) for message in found.message[:5]] == [1] * 5
    assert "sign is reversed" in said and "findings.csv" in said


def test_a_users_grid_gives_a_template_and_none_of_their_files_is_replaced_unasked(run):
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 20, name, index) for index, name in ((10, "Mill"), (40, "Farm"))]
    pp.create_ext_grid(net, buses[0])
    pp.create_line(net, *buses, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.to_json(net, "grid.json")
    assert "grid.json: an example's readings follow the grid's loads" in run(
        "resest example . --grid grid.json", status=2
    )
    pp.create_load(net, buses[1], 2, 0.5)
    own = pp.to_json(net) + "\n"
    Path("grid.json").write_text(own)
    Path("meters.csv").write_text("mine")
    assert "has meters.csv already" in run("resest example . --grid grid.json", status=2)
    assert Path("meters.csv").read_text() == "mine" and not Path("history.csv").exists()

    said = run("resest example . --grid grid.json --force")
    assert "bus 40 loses a load" in said and Path("grid.json").read_text() == own
    meters = pd.read_csv("meters.csv").query("element_type == 'bus'")
    assert set(zip(meters.element, meters.element_name, strict=True)) == {
        (10, "Mill"),
        (40, "Farm"),
    }
    run("resest example again --grid grid.json")
    assert Path("again/readings.csv").read_bytes() == Path("readings.csv").read_bytes()
    run(
        "resest estimate --grid again/grid.json --meters meters.csv --readings readings.csv "
        "--out out"
    )
    alarms, *_ = results("out")
    assert alarms.alarm[alarms.time.isin(planted(said, "attack"))].all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --model"),
        ("--grid case14", "both --grid and --meters"),
        ("--model m --meters m.csv", "--model holds its own grid and meters"),
        ("--grid case14 --meters m.csv --estimator rwl1-prior", "needs a prior learnt from"),
    ],
)
def test_estimate_takes_a_model_or_else_a_grid_and_meters(run, flags, message):
    assert message in run(f"resest estimate --readings r.csv --out out {flags}", status=2)
    assert not list(Path().iterdir())
