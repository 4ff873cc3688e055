"""`resest example`, and the tutorial's commands on what it writes."""

import html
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
from resest.tasks.report.incidents import stories
from resest_core.api.stream import pieces
from tests.exports import voltages
from tests.resest_core.api import station
from tests.world import ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"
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


def commands(page):
    return re.findall(r"^(?:resest|cd) .*", page.read_text(), re.MULTILINE)


def incidents(folder):
    """Each incident's title, times and other words."""
    page = Path(folder, "report.html").read_text()
    found = re.findall(r'<section class="incident.*?</section>', page, re.DOTALL)
    return [" ".join(html.unescape(re.sub("<[^>]*>", "", one)).split()) for one in found]


def test_the_tutorials_commands_find_what_was_planted(run, monkeypatch):
    lines = commands(TUTORIAL)
    for line in commands(ROOT / "README.md"):  # so these need no run of their own
        assert any(own.startswith(line) for own in lines), line
    said = run(lines[0])
    monkeypatch.chdir(lines[1].removeprefix("cd "))
    assert sorted(path.name for path in Path().iterdir()) == FILES
    outputs = [run(line) for line in lines[2:4]]
    monkeypatch.setattr(stories, "_CHARTS", 1)  # they take most of a report's time
    outputs += [run(line) for line in lines[4:]]
    suggested = re.findall(r"^  \S+( (?:fit|estimate) .*)", said, re.MULTILINE)
    assert len(suggested) == 3 and all(line in "\n".join(lines) for line in suggested)
    assert "warning" not in said + "".join(outputs[:3])
    assert "on a wide prior around the base case" in outputs[3]
    for quoted in re.findall(r"```text\n(.*?)```", TUTORIAL.read_text(), re.DOTALL):
        assert all(line in said + outputs[0] for line in quoted.splitlines())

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
        first, second = incidents(folder)
        steady = flagged.meter.value_counts().ge(len(attack) / 2).sum()
        assert first.startswith(f"1. Suspect data from {steady} meters 2024-03-14 06:00 to 07:45,")
        assert second.startswith(f"2. Outage of line {line} 2024-03-14 14:00 to 15:45,")
        assert "between buses 0 and 1" in second and "Do not rely on them" in second
        assert set(re.findall(r"\b[pqv]_\w+", first)) <= set(flagged.meter)
    np.testing.assert_allclose(*states, atol=0.003)
    assert "p_line_9_from: reads about 2% too high" in Path("results/report.html").read_text()
    assert ["Do not rely on them" in one for one in incidents("least-squares")] == [True, True]
    ours, plain = (list(results(folder))[3] for folder in ("results", "least-squares"))
    misled = pd.Series(voltages(plain) / voltages(ours) - 1).abs()[plain.status == "ok"]
    worst = misled[ours.time.isin(attack)].idxmax()
    claim = f"off by up to {misled[worst]:.0%} of the voltage, at bus {ours.bus[worst]} "
    assert claim in incidents("results")[0]

    monkeypatch.setattr(long_files, "_PIECE", 20_000)
    monkeypatch.setattr(pieces, "_MOST", 32)
    monkeypatch.setattr(progress, "_FIRST_LINE", 0)
    told = incidents("results")
    said = run(f"{lines[3]} --format parquet --workers 2")
    for whole, in_pieces in zip(told, incidents("results"), strict=True):
        assert whole.startswith(in_pieces)  # it has fewer charts
    assert " s: reading the readings" in said
    assert outputs[1].partition("Wrote")[0] in said and "and events.parquet in" in said
    for name in ("states", "detections", "alarms", "events"):
        stored = pd.read_parquet(f"results/{name}.parquet").to_csv(index=False)
        both = (
            pd.read_csv(one, parse_dates=["time"])
            for one in (StringIO(stored), f"results/{name}.csv")
        )
        pd.testing.assert_frame_equal(*both, check_dtype=False, atol=1e-7)


def test_an_event_is_not_blamed_for_what_an_attack_during_it_does_to_least_squares(
    run, monkeypatch
):
    monkeypatch.setattr(stories, "_CHARTS", 0)
    during = planted(run("resest example ."), "event")
    readings = pd.read_csv("readings.csv", index_col="time", parse_dates=True).loc[during]
    readings.rename_axis("time")[3:].to_csv("honest.csv")
    readings.iloc[:3, 20:26] *= 6
    readings.rename_axis("time").to_csv("attacked.csv")
    claims = []
    for name in ("honest", "attacked"):
        given = f"--grid grid.json --meters meters.csv --readings {name}.csv"
        run(f"resest estimate {given} --out {name} --report")
        (outage,) = (one for one in incidents(name) if "Outage of line" in one)
        claims.append(re.search("Least squares.*?tried on", outage)[0])
    assert len(incidents("attacked")) == 2 and claims[0] == claims[1]


def test_names_stay_text_in_the_report_of_a_switched_grid(run, monkeypatch):
    monkeypatch.setattr(stories, "_CHARTS", 1)
    hostile = ["<script>document.title='ran'</script>", "=1+1", "$\\oops$"]
    net, meters = station.network(), station.meters().copy()
    net.line["name"] = "<img src=x>"
    pp.to_json(net, "grid.json")
    readings = station.history()[:12].rename(columns=dict(zip(meters.meter, hostile, strict=False)))
    meters.loc[:2, "meter"] = hostile
    meters.to_csv("meters.csv", index=False)
    readings.iloc[2:6, :3] += 30
    readings.iloc[-1] = np.nan
    readings.to_csv("readings.csv")
    head = ",".join(station.COLUMNS)
    Path("log.csv").write_text(f"{head}\n{readings.index[9]},line,17,in_service,no")
    line = "resest estimate --grid grid.json --meters meters.csv --readings readings.csv --out out"
    line += " --estimator wls-lnr --switching log.csv --timezone Europe/Berlin"
    assert "Report: out/report.html" in run(f"{line} --report", status=1)
    page, (attack, outage) = Path("out/report.html").read_text(), incidents("out")
    assert "<script" not in page and "<img src=x" not in page
    assert all(name in attack for name in hostile) and "2024-03-04 03:00 to 06:00" in attack
    assert outage.startswith("2. Outage of line 17 (named <img src=x>)")
    assert "they have no voltage: bus 17 in 3 snapshots" in page
    assert "no reporting meter determined bus 0" in page
    assert "report.html is of an earlier run" in run(line, status=1)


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
