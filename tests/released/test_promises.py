"""What each release stored still opens, and what it offered is still there."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest

import resest_core as rs
from resest import flows
from tests.released import surface, use

RELEASES = sorted(path.parent.name for path in use.HERE.glob("*/surface.json"))
TABLES = (
    *("load", "prices", "load_forecast", "readings", "true_states"),
    *("priors", "estimates", "detections", "intervals", "metrics"),
)


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def original(release, tmp_path_factory):
    return use.unpack(release, tmp_path_factory.mktemp("original"))


@pytest.fixture(scope="module")
def upgraded(release, tmp_path_factory, prefect_url):
    folder = use.unpack(release, tmp_path_factory.mktemp("upgraded"))
    done = use.one_more_day(folder).done
    assert (done["days simulated"], done["priors accepted"], done["days replayed"]) == (1, 1, 1)
    return folder


def voltages(table):
    return (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()


def test_the_lake_opens_with_nothing_stale(original):
    status = json.loads(use.command("status", "--json", "--lake", original / "lake"))
    days = {table: status["tables"][table]["days"] for table in TABLES}
    assert days == dict.fromkeys(TABLES[:5], 4) | dict.fromkeys(TABLES[5:], 2)
    assert status["stale"] == [] and status["champion"]["day"] == use.LAST


@pytest.mark.parametrize("table", TABLES)
def test_every_table_stays_whole_beside_a_new_day(original, upgraded, table):
    before, after = (pd.read_parquet(root / "lake" / table) for root in (original, upgraded))
    old = after.day.astype(str) != use.NEXT
    assert len(before) and not old.all()
    columns = before.columns.drop("day")
    pd.testing.assert_frame_equal(after[old][columns], before[columns], check_exact=True)


def test_the_new_day_is_right_and_the_report_spans_both(upgraded):
    metrics = pd.read_parquet(upgraded / "lake" / "metrics" / f"day={use.NEXT}")
    assert metrics.query("estimator == 'bayes'").success_rate.min() > 0.95
    span, page = ("--start", use.FIRST, "--end", use.NEXT), upgraded / "report.html"
    use.command("report", *span, "--out", page, "--lake", upgraded / "lake")
    assert "3 of 3 were accepted" in page.read_text()


def test_a_released_prior_serves_a_new_replay(release, tmp_path, prefect_url):
    lake, config = use.unpack(release, tmp_path) / "lake", str(tmp_path / "settings.toml")
    flows.replay(use.LAST, use.LAST, ["sensor-bias:0.3"], ["bayes"], str(lake), config, workers=1)
    metrics = pd.read_parquet(lake / "metrics" / f"day={use.LAST}")
    assert len(metrics) == 3 and set(metrics.prior_version) == {2}
    assert metrics.query("scenario == 'sensor-bias:0.3'").success_rate.item() > 0.95


def test_the_champion_loads_in_mlflow(original):
    lake = original / "lake"
    use.command("status", "--lake", lake)  # any command tells MLflow where the lake now is
    mlflow.set_tracking_uri(f"sqlite:///{lake}/mlflow/mlflow.db")
    try:
        champion = mlflow.pyfunc.load_model("models:/resest-prior@champion")
        runs = mlflow.search_runs(search_all_experiments=True)
    finally:
        mlflow.set_tracking_uri(None)
    assert (
        runs["metrics.rmse_mw"].count() == 3 and runs["metrics.scaling_0.2/wls/alarms"].count() == 2
    )
    readings = pd.read_parquet(lake / "readings" / f"day={use.LAST}")
    predicted = champion.predict(readings[["time"]].assign(time=readings.time.dt.tz_convert(None)))
    assert (predicted.p_bus_4 / readings.p_bus_4 - 1).abs().mean() < 0.1


@pytest.mark.parametrize("kind", use.KINDS)
def test_a_saved_prior_predicts_what_it_did_also_when_saved_again(original, kind, tmp_path):
    expected = pd.read_csv(original / f"{kind}-predicted.csv").drop(columns="time")
    rs.save_prior(rs.load_prior(original / kind), tmp_path)
    for folder in (original / kind, tmp_path):
        predicted = rs.predict_readings(rs.load_prior(folder), use.tables(original)[1][-12:])
        np.testing.assert_allclose(predicted[expected.columns], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("estimator", use.ESTIMATORS)
@pytest.mark.parametrize("kind", use.KINDS)
def test_a_saved_prior_estimates(original, kind, estimator):
    """Our own estimator may improve, so it is held to the truth. The others are defined."""
    prior = rs.load_prior(original / kind)
    found = rs.estimate_series(prior, *use.tables(original), estimator=estimator)
    if estimator == "bayes":
        truth = pd.read_csv(original / "truth.csv")
        np.testing.assert_allclose(voltages(found.states), voltages(truth), atol=0.01)
        flags = found.detections.query("flagged").meter.value_counts()
        assert flags[flags > 1].to_dict() == {"p_bus_4": 12, "q_line_2_to": 12}
    else:
        then = pd.read_csv(original / f"{kind}-states.csv").query("estimator == @estimator")
        assert found.states.status.tolist() == then.status.tolist()
        settled = (then.status != "not-converged").to_numpy()
        np.testing.assert_allclose(
            voltages(found.states)[settled], voltages(then)[settled], atol=2e-4
        )


def test_nothing_has_left_the_public_surface(release, upgraded):
    released = json.loads((use.HERE / release / "surface.json").read_text())
    present = use.whole_surface(upgraded)
    assert surface.breaks(released, present) == []

    lost = ["resest replay: --force", "table metrics: f1 double"]
    present["offers"] = [line for line in present["offers"] if line not in lost]
    present["demands"].append("resest status: --lake")
    assert len(surface.breaks(released, present)) == 3
