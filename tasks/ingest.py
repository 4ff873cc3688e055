"""The tasks `fetch` and `store`, and the order in which they are tried on a source's files."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

from prefect import get_run_logger
from prefect.runtime import task_run

from resest.tasks.days import DAY, format_days, today
from resest.tasks.nyiso import sources
from resest.tasks.nyiso.client import Client, Unavailable
from resest.tasks.nyiso.datasets import Dataset
from resest.tasks.nyiso.store import IngestionBatch
from resest.tasks.step import step
from resest_core.errors import InputError

# A round choice. It only decides which form is asked for first, and the other follows.
_DAILY_FILES_STAY = 7 * DAY


class NotOnSite(Unavailable):
    """The site has no file for a day that the run needs."""


class UnreadableFile(InputError):
    """Some of a file, or of a zip's members, could not be stored. The rest was."""

    def __init__(self, *faults: str) -> None:
        super().__init__("; ".join(faults))
        self.faults = faults


@step("fetch", "fetch {path}")
def fetch(client: Client, path: str, required: bool = False) -> bytes | None:
    """Download one file. None if the site has none, unless it is `required`.

    Its retries come from the settings, through `with_options`.
    """
    url, data = client.base_url + path, client.get(path, attempt=task_run.run_count)
    if data is not None:
        get_run_logger().info("Downloaded %s: %d bytes", url, len(data))
    elif required:
        raise NotOnSite(f"{url}: the site has no such file")
    else:
        get_run_logger().info("The site has no %s", url)
    return data


@step("store", "store {name}")
def store(
    batch: IngestionBatch,
    name: str,
    source: str,
    data: bytes | None = None,
    days: set[date] | None = None,
) -> None:
    """Parse and check one CSV or zip, and write its days. With no `data`, `source` is a path."""
    logger, before, warned = (
        get_run_logger(),
        batch.outcome.done.copy(),
        len(batch.outcome.warnings),
    )
    if data is None:
        faults = sources.take_file(batch, Path(source))
    else:
        faults = batch.take(data, source, days)
    done = ", ".join(f"{what}: {count}" for what, count in (batch.outcome.done - before).items())
    logger.info("Read %s; %s", source, done or "nothing new")
    for warning in batch.outcome.warnings[warned:]:
        logger.warning("%s", warning)
    if faults:
        raise UnreadableFile(*faults)


@step("search", "search other files for missing days")
def search(batch: IngestionBatch, paths: list[Path], days: list[date]) -> None:
    """Store missing days from files that are named for others: a file may hold several."""
    before = set(batch.found)
    sources.search(batch, paths, days)
    found = format_days(day for _, day in batch.found.keys() - before)
    get_run_logger().info("Days found in files named for other days: %s", found or "none")


def store_local(batch: IngestionBatch, path: Path) -> None:
    with suppress(UnreadableFile):  # `take_file` has put its faults in the outcome
        store(batch, path.name, str(path))


def fetch_month(
    batch: IngestionBatch, client: Client, dataset: Dataset, days: Sequence[date], needed: set[date]
) -> None:
    """Recent days come from daily files and old ones from the zip; each falls back on the other."""
    faults: list[str] = []
    if client.warning and client.warning not in batch.outcome.warnings:
        batch.outcome.warnings.append(client.warning)
    retrying = fetch.with_options(
        retries=client.limits.attempts - 1, retry_delay_seconds=client.waits
    )

    def lacking() -> list[date]:
        found = [batch.found.get((dataset, day)) for day in days]
        return [day for day, one in zip(days, found, strict=True) if not (one and one.complete)]

    def costly(lost: Sequence[date]) -> bool:
        return dataset.required and any(
            day in needed and (dataset, day) not in batch.found for day in lost
        )

    def take(path: str, wanted: Sequence[date], last_chance: Sequence[date] = ()) -> None:
        if not wanted:
            return
        required = costly(sources.missing_days(batch, dataset, last_chance))
        try:
            client.check_not_given_up(path)
            if (data := retrying(client, path, required)) is not None:
                store(batch, path.rpartition("/")[2], client.base_url + path, data, set(wanted))
        except NotOnSite:
            pass  # `report_missing` names all such days in one line
        except Unavailable as error:
            faults.append(str(error))
        except UnreadableFile as error:
            faults.extend(error.faults)

    recent = [day for day in days if today() - day <= _DAILY_FILES_STAY]
    for day in recent:
        take(dataset.daily(day), [day], [day] if day >= today() else [])
    past = [day for day in lacking() if day < today()]
    take(dataset.monthly(days[0]), past, [day for day in past if day in recent])
    for day in lacking():
        if day not in recent:
            take(dataset.daily(day), [day], [day])
    # A fault that the other form made up for, or that cost only history, is a warning.
    lines = batch.outcome.failures if costly(days) else batch.outcome.warnings
    lines += [fault for fault in dict.fromkeys(faults) if fault not in lines]
