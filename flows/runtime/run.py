"""What every flow does around its steps: lock the lake, share out days, and leave a summary."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from prefect import Task, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.utilities.callables import get_call_parameters

from resest.conf.settings import lake_path, load_settings
from resest.flows.runtime.console import progress
from resest.tasks.compute import workers
from resest.tasks.lake.partitions import Lake
from resest.tasks.outcome import Outcome, PartlyFailed
from resest.tasks.tracking.faults import TrackingError
from resest.tasks.tracking.location import follow_move
from resest.tasks.workspace import Workspace
from resest_core.errors import InputError

if TYPE_CHECKING:
    from resest.tasks.tracking.registry import Registry

Result = TypeVar("Result")


@dataclass(eq=False)
class Run:
    flow: str
    workspace: Workspace
    force: bool
    workers: int
    dask: str | None
    resources: ExitStack
    outcome: Outcome = field(default_factory=Outcome)

    def redoes_older(self, step: str) -> bool:
        """What an older algorithm made is redone only on request: by `backfill`, or by the
        step's own flow."""
        return self.flow in ("backfill", step)

    @cached_property
    def registry(self) -> "Registry":
        """Only the flow's own process writes to MLflow, and in the order of the days, so that
        version numbers do not depend on which worker was quicker."""
        from resest.tasks.tracking.registry import Registry  # MLflow is slow to import
        from resest.tasks.tracking.store import Tracking

        settings = self.workspace.settings
        return Registry(Tracking(self.workspace.lake, settings.tracking.name), settings.prior.kind)

    @cached_property
    def _cluster(self) -> Any:
        from resest.flows.runtime.cluster import connect

        return self.resources.enter_context(connect(self.dask, self.workspace.lake))

    @cached_property
    def _pool(self) -> None:
        self.resources.enter_context(workers.process_pool(self.workers))

    def map(
        self, task: "Task[[Workspace, Any], Result]", items: Iterable[Any], total: int
    ) -> Iterator[Result]:
        """Run `task` on the workers for each day or job, and yield the results in order.

        A day that fails is noted in the outcome and skipped. Only a few are in hand at once.
        """
        pending: deque[tuple[str, Callable[[], Result]]] = deque()
        with progress(task.name, total) as advance:

            def collect() -> Iterator[Result]:
                name, wait = pending.popleft()
                try:
                    result = wait()
                except OSError:  # the next day would meet the same disk
                    raise
                except Exception as error:
                    self.outcome.failures.append(f"{name}: {_cause(error)}")
                    return
                finally:
                    advance()
                yield result

            for item in items:
                parameters = get_call_parameters(task.fn, (self.workspace, item), {})
                name = str(task.task_run_name).format(**parameters)
                pending.append((name, self._start(task, parameters, alone=total == 1)))
                # Two for each worker, so that none idles while a result is collected.
                if len(pending) > 2 * (self._cluster.size if self.dask else self.workers):
                    yield from collect()
            while pending:
                yield from collect()

    def _start(
        self, task: "Task[..., Any]", parameters: dict[str, Any], alone: bool
    ) -> Callable[[], Any]:
        if self.dask:
            return self._cluster.submit(task, parameters).result
        if self.workers == 1 or alone:
            return lambda: task(**parameters)
        _ = self._pool
        return task.submit(**parameters).result


@contextmanager
def open_run(
    name: str,
    lake: str | None,
    config: str | None,
    *,
    create: bool = False,
    force: bool = False,
    n_workers: int | None = None,
    dask: str | None = None,
) -> Iterator[Run]:
    """Raises `PartlyFailed` at the end if anything failed, so that Prefect shows the run so."""
    workspace, logger = (
        Workspace(Lake.open(lake_path(lake), create), load_settings(config)),
        get_run_logger(),
    )
    with ExitStack() as resources:
        resources.enter_context(workspace.lake.locked(lambda: logger.info("Waiting for the lake")))
        follow_move(workspace.lake)
        run = Run(name, workspace, force, n_workers or workers.available_cores(), dask, resources)
        record = {"flow": name, "started": _now(), "finished": None, "state": "unfinished"}
        workspace.lake.write_json("last_run.json", record)
        outcome = run.outcome
        try:
            yield run
        except (InputError, TrackingError) as error:
            outcome.failures.append(str(error))
        except Exception as error:
            with suppress(OSError):
                workspace.lake.write_json(
                    "last_run.json", record | {"state": "failed", "failures": [_cause(error)]}
                )
            raise
        for warning in outcome.warnings:
            logger.warning("%s", warning)
        for failure in outcome.failures:
            logger.error("%s", failure)
        create_markdown_artifact(markdown(name, outcome), f"{name}-summary", f"What {name} did")
        record |= {"finished": _now(), "state": "failed" if outcome.failures else "done"}
        workspace.lake.write_json(
            "last_run.json", record | {"summary": outcome.counts(), "failures": outcome.failures}
        )
    if outcome.failures:
        raise PartlyFailed(outcome)


def markdown(name: str, outcome: Outcome) -> str:
    def plain(text: str) -> str:
        """File and meter names stay text. Prefect's UI would show entities as they are typed."""
        return re.sub(r"[<>&\[\]*_`|\\!#~]", r"\\\g<0>", " ".join(text.splitlines()))

    state = "some of it failed" if outcome.failures else "done"
    blocks = [f"## {name.capitalize()}: {state}", plain(outcome.counts() or "Nothing to do") + "."]
    for caption, table in outcome.tables:
        head, *rows = [[plain(cell) for cell in row] for row in table]
        lines = ["| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows)]
        blocks += [f"**{plain(caption)}**", "\n".join(lines)]
    for title, lines in (("Failures", outcome.failures), ("Warnings", outcome.warnings)):
        if lines:
            blocks += [f"### {title}", "\n".join(f"- {plain(line)}" for line in lines)]
    return "\n\n".join(blocks + [plain(note) for note in outcome.notes])


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
