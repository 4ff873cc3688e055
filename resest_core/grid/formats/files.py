"""Which files a grid is read from, and their bytes. Nothing here imports pandapower."""

import codecs
import re
from pathlib import Path

from resest_core.errors import BadFileError

SUFFIXES = (".json", ".m", ".mat", ".raw", ".rawx", ".xml", ".zip")
MAX_BYTES = 1 << 30  # unpacked; a round choice, since a grid is read whole into memory
_PROFILE = re.compile(r"(?<![a-z])(eq|tp|ssh|sv)(?![a-z])", re.IGNORECASE)
_BOUNDARY = re.compile(r"(?<![a-z])(eq|tp)_?bd(?![a-z])|boundary", re.IGNORECASE)


def is_grid_path(name: str) -> bool:
    """As opposed to the name of one of pandapower's networks, which a folder may also have."""
    path = Path(name)
    return path.suffix.lower() in SUFFIXES or (path.is_dir() and bool(_xml_files(path)))


def grid_files(path: Path) -> dict[str, bytes]:
    """The contents by name. CGMES has several: a folder's, or one file's other profiles."""
    try:
        if path.is_dir():
            paths = _xml_files(path)
        elif path.suffix.lower() == ".xml":
            model = _PROFILE.sub("", path.name)
            paths = [
                other
                for other in sorted({path, *path.parent.glob("*.[xX][mM][lL]")})
                if _PROFILE.sub("", other.name) == model or _BOUNDARY.search(other.name)
            ]
        else:
            paths = [path]
        if sum(one.stat().st_size for one in paths) > MAX_BYTES:
            raise BadFileError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MB; reduce it")
        return {one.name: one.read_bytes() for one in paths}
    except OSError as error:
        raise BadFileError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def text_of(data: bytes) -> str:
    """With plain line ends. Only names and remarks can suffer from a wrong code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[1:4:2] == b"\0\0" or data[0:4:2] == b"\0\0":
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a")


def _xml_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*.[xX][mM][lL]"), *folder.glob("*.[zZ][iI][pP]")])
