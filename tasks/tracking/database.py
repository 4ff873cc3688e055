"""Create the lake's MLflow database, and keep its schema that of the installed MLflow."""

import shlex
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import mlflow
from alembic.script import ScriptDirectory
from mlflow.store import db_migrations
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

from resest.tasks.lake.partitions import Lake
from resest.tasks.tracking import location
from resest_core.errors import InputError


def create(lake: Lake) -> None:
    """Build the database aside and move it in whole, so that a kill cannot leave half a schema."""
    partial = lake.staging()
    SqlAlchemyStore(location.sqlite_uri(partial), location.artifacts(lake)).engine.dispose()
    location.database(lake).parent.mkdir(exist_ok=True)
    partial.replace(location.database(lake))


def migrate(lake: Lake) -> None:
    """MLflow's migrations are not atomic, so they run on a copy, after a backup."""
    path, scripts = location.database(lake), ScriptDirectory(db_migrations.__path__[0])
    if _revision(path) == scripts.get_current_head():
        return
    with lake.locked():
        if (revision := _revision(path)) == scripts.get_current_head():
            return
        if revision not in {script.revision for script in scripts.walk_revisions()}:
            raise InputError(
                f"{path}: its schema ({revision}) is newer than MLflow {mlflow.__version__} knows; "
                f"run `{shlex.quote(sys.executable)} -m pip install --upgrade 'mlflow<4'`, or "
                "install the MLflow that last wrote to it"
            )
        backup, copy = path.with_name(f"mlflow.db.{revision}.backup"), lake.staging()
        _copy(path, copy)
        lake.write_bytes(backup, copy.read_bytes())
        upgrade = [sys.executable, "-P", "-m", "mlflow", "db", "upgrade"]
        done = subprocess.run(
            [*upgrade, location.sqlite_uri(copy)], capture_output=True, text=True, cwd=copy.parent
        )
        if done.returncode:
            last = "".join(done.stderr.strip().splitlines()[-1:])
            raise InputError(
                f"{path}: MLflow {mlflow.__version__} could not migrate it ({last}). It is "
                f"unchanged, with a backup in {backup.name}; go back to the MLflow that you had, "
                f"or run `{shlex.join([*upgrade, location.sqlite_uri(path)])}` to see why"
            )
        _copy(copy, path)
        copy.unlink()


def _revision(path: Path) -> str:
    with closing(sqlite3.connect(path, timeout=30)) as connection:
        try:
            return str(connection.execute("SELECT version_num FROM alembic_version").fetchone()[0])
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{path}: cannot be read ({error}); close what else has it open, or restore it "
                "from a copy of the lake"
            ) from None


def _copy(source: Path, target: Path) -> None:
    """In one transaction, which is safe while a UI has either file open."""
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)
