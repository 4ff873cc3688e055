"""Where MLflow keeps a lake's records, and keeping them right when the lake moves."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from filelock import Timeout

from resest.tasks.lake.partitions import Lake

# MLflow stores artifact paths absolute, and has no call to change them.
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def external_uri() -> str | None:
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def database(lake: Lake) -> Path:
    return lake.root / "mlflow" / "mlflow.db"


def artifacts(lake: Lake) -> str:
    return (lake.root / "mlflow" / "artifacts").as_uri()


def tracking_uri(lake: Lake) -> str:
    """Runs and UIs all get the address here, so none opens a database that needs migrating."""
    if uri := external_uri():
        return uri
    if database(lake).exists():
        from resest.tasks.tracking.database import migrate  # MLflow is slow to import

        migrate(lake)
    return sqlite_uri(database(lake))


def sqlite_uri(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def follow_move(lake: Lake) -> None:
    """Point the stored paths at where the lake is. The default experiment tells where it was."""
    if not database(lake).exists():
        return
    query, new = (
        "SELECT artifact_location FROM experiments WHERE experiment_id = 0",
        artifacts(lake),
    )
    with closing(sqlite3.connect(database(lake), timeout=30)) as connection:
        if (old := connection.execute(query).fetchone()[0].removesuffix("/0")) == new:
            return
        # A reader leaves alone a lake that it cannot write, or that a run has open elsewhere.
        with suppress(Timeout, OSError), lake.lock().acquire(0), connection:
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": new},
                )
