"""The deployments, and the process that runs them. `resest serve` starts it."""

import sys
from typing import Any

from prefect import serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from resest.conf.settings import load_settings
from resest.flows import pipeline
from resest.tasks.days import NEW_YORK


def serve_deployments(lake: str, config: str | None) -> None:
    settings = load_settings(config)
    shared: dict[str, Any] = {
        "parameters": {"lake": lake, "config": config},
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    schedule = Cron(settings.nightly.cron, timezone=NEW_YORK.key)
    manual = (pipeline.ingest, pipeline.train, pipeline.replay, pipeline.backfill)
    deployments: list[Any] = [
        flow.to_deployment(
            f"{settings.tracking.name}-{flow.name}",
            schedule=schedule if flow is pipeline.nightly else None,
            **shared,
        )
        for flow in (pipeline.nightly, *manual)
    ]
    serve(
        *deployments,
        limit=1,  # the lake has one writer at a time
        print_starting_message=False,
        query_seconds=5,
    )


if __name__ == "__main__":
    serve_deployments(sys.argv[1], sys.argv[2] or None)
