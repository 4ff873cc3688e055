"""Fetching, against a real HTTP server that fails in each way."""

import re
from datetime import date
from types import SimpleNamespace

import pytest

from resest.conf.settings import load_settings
from resest.tasks.days import DAY, days_from, today
from resest.tasks.ingest import fetch_month
from resest.tasks.lake.partitions import Lake
from resest.tasks.nyiso import client as nyiso_client
from resest.tasks.nyiso import sources
from resest.tasks.nyiso.client import Client, TransientDownload
from resest.tasks.nyiso.datasets import LOAD
from resest.tasks.nyiso.store import IngestionBatch
from tests.nyiso_site import self_signed, serving, site_files
from tests.world import SMALL

pytestmark = [
    pytest.mark.usefixtures("prefect_url"),  # the retries are Prefect's
    pytest.mark.filterwarnings("ignore:Logger .* without a flow run id"),
]

OLD = days_from(date(2018, 2, 1), date(2018, 2, 3))
YOUNG = [today() - 2 * DAY]
FAULTS = [500, 503, 429, "drop", "hang", "html", "cut", "cut-unannounced"]
FILES = site_files(OLD + YOUNG)


def fetch(root, site, days, **limits):
    settings = load_settings(SMALL).source.model_copy(update={"timeout_seconds": 1.0} | limits)
    batch, client = (
        IngestionBatch(Lake.open(root, create=True), settings, set(days)),
        Client(site.url, settings),
    )
    for month in sources.months_to_fetch(batch, LOAD, days):
        fetch_month(batch, client, LOAD, month, set(days))
    return batch


@pytest.fixture
def site():
    with serving(dict(FILES)) as server:
        yield server


def test_old_days_take_one_download_and_are_then_left_alone(tmp_path, site):
    assert fetch(tmp_path, site, OLD).lake.days("load") == OLD
    fetch(tmp_path, site, OLD)
    assert site.requests == [LOAD.monthly(OLD[0])]


def test_young_days_come_from_daily_files_and_corrections_are_taken(tmp_path, site):
    before = fetch(tmp_path, site, YOUNG).lake.digest("load", YOUNG[0])
    path = LOAD.daily(YOUNG[0])
    site.files[path] = site.files[path][:-2] + b"1\r\n"
    assert fetch(tmp_path, site, YOUNG).lake.digest("load", YOUNG[0]) != before
    assert site.requests == [path, path]


@pytest.mark.parametrize(
    ("days", "gone"), [(OLD, LOAD.monthly(OLD[0])), (YOUNG, LOAD.daily(YOUNG[0]))]
)
def test_each_form_falls_back_on_the_other(tmp_path, site, days, gone):
    del site.files[gone]
    batch = fetch(tmp_path, site, days)
    assert (
        batch.lake.days("load") == days and not batch.outcome.failures and site.requests[0] == gone
    )


def test_an_incomplete_day_is_fetched_again(tmp_path, site):
    whole, site.files = (
        site.files,
        {LOAD.daily(OLD[0]): b"\n".join(FILES[LOAD.daily(OLD[0])].split(b"\n")[:100]) + b"\n"},
    )
    assert not fetch(tmp_path, site, OLD[:1]).lake.provenance("load", OLD[0]).complete
    site.files = whole
    assert fetch(tmp_path, site, OLD[:1]).lake.provenance("load", OLD[0]).complete


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_is_retried(tmp_path, site, fault):
    site.faults[LOAD.monthly(OLD[0])] = [fault]
    batch = fetch(tmp_path, site, OLD)
    assert batch.lake.days("load") == OLD and site.requests == [LOAD.monthly(OLD[0])] * 2


@pytest.mark.parametrize("fault", [*FAULTS, 403])
def test_a_lasting_fault_never_replaces_good_data(tmp_path, site, fault):
    path = fetch(tmp_path, site, YOUNG).lake.path("load", YOUNG[0])
    stored, raw = path.read_bytes(), set((tmp_path / "raw").rglob("*"))
    for name in (LOAD.daily(YOUNG[0]), LOAD.monthly(YOUNG[0])):
        site.faults[name] = [fault] * 2
    assert site.url in fetch(tmp_path, site, YOUNG, attempts=1).outcome.failures[0]
    assert path.read_bytes() == stored and set((tmp_path / "raw").rglob("*")) == raw


def test_waits_double_and_a_dead_site_is_given_up_on(tmp_path, site, caplog):
    site.faults.default_factory = lambda: [503] * 9
    days = days_from(OLD[0], date(2018, 2, 28))
    batch = fetch(tmp_path, site, days, attempts=3, backoff_seconds=0.02)
    assert re.findall(r"will start ([\d.]+) second", caplog.text) == ["0.02", "0.04"] * 3
    assert len(site.requests) == 9 and "keeps failing" in batch.outcome.failures[-1]


def test_the_wait_that_the_site_asks_for_is_kept(site, monkeypatch):
    slept = []
    monkeypatch.setattr(nyiso_client, "time", SimpleNamespace(monotonic=float, sleep=slept.append))
    client, path = Client(site.url, load_settings(SMALL).source), LOAD.monthly(OLD[0])
    site.faults[path] = ["busy"]
    with pytest.raises(TransientDownload):
        client.get(path, attempt=1)
    assert client.get(path, attempt=2) == FILES[path] and slept == [0, 30]


def test_an_oversized_download_is_refused(tmp_path, site):
    site.files = {LOAD.monthly(OLD[0]): bytes(2 << 20)}
    assert "limit of 1 MB" in fetch(tmp_path, site, OLD, max_file_mb=1).outcome.failures[0]


def test_failing_daily_files_do_not_keep_the_zip_from_being_tried(tmp_path):
    days = days_from(today() - 5 * DAY, today() - DAY)
    with serving(site_files(days, daily=False)) as site:
        site.faults.update({LOAD.daily(day): [503] * 9 for day in days})
        batch = fetch(tmp_path, site, days)
    assert batch.lake.days("load") == days and not batch.outcome.failures


def test_the_default_source_is_https():
    assert load_settings().source.location.startswith("https://")


@pytest.fixture
def tls_site(tmp_path_factory, monkeypatch):
    certificate = self_signed(tmp_path_factory.mktemp("tls") / "site.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    with serving(dict(FILES), certificate) as server:
        yield server


def test_a_redirect_within_https_is_followed(tmp_path, tls_site):
    path = LOAD.monthly(OLD[0])
    tls_site.files = {"moved.zip": FILES[path]}
    tls_site.faults[path] = [f"{tls_site.url}moved.zip"]
    batch = fetch(tmp_path, tls_site, OLD)
    assert batch.lake.days("load") == OLD and not batch.outcome.warnings


@pytest.mark.parametrize("scheme", ["http", "HTTP"])
def test_a_redirect_to_http_is_refused(tmp_path, tls_site, site, scheme):
    for path in FILES:
        tls_site.faults[path] = [site.url.replace("http", scheme) + path]
    batch = fetch(tmp_path, tls_site, OLD)
    [failure] = batch.outcome.failures
    assert f"{tls_site.url} redirects to plain http" in failure
    assert not site.requests and not batch.lake.days("load")


@pytest.mark.parametrize(
    ("made", "reason"),
    [({}, "self.signed"), ({"days_left": -1}, "expired"), ({"address": "127.0.0.2"}, "mismatch")],
)
def test_a_bad_certificate_is_named_once_and_not_retried(
    tmp_path, monkeypatch, caplog, made, reason
):
    certificate = self_signed(tmp_path / "site.pem", **made)
    if made:
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    with serving(FILES, certificate) as site:
        [failure] = fetch(tmp_path / "lake", site, OLD).outcome.failures
    assert re.search(f"certificate was refused .*{reason}.*REQUESTS_CA_BUNDLE", failure)
    assert not site.requests and "Finished in state Failed" in caplog.text
    assert "Retry 1/" not in caplog.text


def test_https_is_not_tried_again_as_http(tmp_path, site):
    site.url = site.url.replace("http:", "https:")
    assert "https connection failed" in fetch(tmp_path, site, OLD).outcome.failures[0]
    assert not site.requests


def test_plain_http_to_another_machine_works_with_a_warning(tmp_path, site, monkeypatch):
    assert not fetch(tmp_path / "near", site, OLD).outcome.warnings
    monkeypatch.setenv("http_proxy", site.url)  # so that the loopback site answers for the name
    site.url = "http://mirror.invalid/"
    site.files = {site.url + path: data for path, data in FILES.items()}
    batch = fetch(tmp_path / "far", site, OLD + YOUNG)
    [warning] = batch.outcome.warnings
    assert "is plain http" in warning and batch.lake.days("load") == OLD + YOUNG
