"""The lake's secret, which its local Prefect server asks of every client."""

import os
import re
import secrets
import shlex
import tempfile
from pathlib import Path

from resest_core.errors import InputError

SECRET = "prefect.secret"


def create_secret(root: Path) -> None:
    """Give the lake a secret that only its owner can read. One that is there is kept."""
    if has_secret(root):
        return
    handle, partial = tempfile.mkstemp(prefix=f".{SECRET}.", dir=root)  # made with mode 0600
    try:
        with os.fdopen(handle, "w") as file:
            if os.geteuid() == 0:  # after sudo, the service's own user must still read it
                os.fchown(handle, root.stat().st_uid, -1)
            file.write(f"resest:{secrets.token_urlsafe(32)}\n")  # Prefect's form, user:password
            file.flush()
            os.fsync(handle)
        Path(partial).replace(root / SECRET)
    finally:
        Path(partial).unlink(missing_ok=True)


def has_secret(root: Path) -> bool:
    """A broken link counts, so that it is reported and does not turn the login off."""
    return os.path.lexists(root / SECRET)


def read_secret(root: Path) -> str | None:
    """None for a lake that has no login. A secret that cannot be used is an `InputError`."""
    if not has_secret(root):
        return None
    path = root / SECRET
    try:
        secret = path.read_bytes().strip()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); run resest as the lake's owner, or "
            f"delete the file and run `{_secure_command(root)}`"
        ) from None
    if not re.fullmatch(rb"[ -~]+", secret):
        raise InputError(
            f"{path}: empty, or not one line of ASCII text; delete it and run "
            f"`{_secure_command(root)}`"
        )
    return secret.decode()


def open_warning(root: Path) -> str | None:
    """Why other local users could run flows on this lake's server, and the fix; else None."""
    path, command = root / SECRET, _secure_command(root)
    if not has_secret(root):
        return (
            "this lake's Prefect server has no login, so any local user can run flows on it; "
            f"run `{command}` while `resest serve` is stopped"
        )
    if path.exists() and path.stat().st_mode & 0o077:
        return f"{path} is open to other users; delete it and run `{command}` to make a new one"
    return None


def _secure_command(root: Path) -> str:
    return shlex.join(["resest", "secure", "--lake", str(root)])
