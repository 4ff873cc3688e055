"""A workbook on standard input, as a line of JSON for each sheet: name, CSV text, error cells.

This runs as a process of its own. calamine lays a sheet out as a full rectangle, so two cells far
apart can take gigabytes, and it ends the process when memory runs out.
"""

import csv
import io
import json
import re
import sys
import zipfile
from contextlib import suppress
from datetime import timedelta
from posixpath import join, normpath
from xml.etree import ElementTree

TOO_LARGE = 3  # the exit code
# A cell takes 32 bytes in calamine and some 10 as text, and each is held more than once.
_MEMORY_PER_BYTE, _MEMORY_TO_START = 6, 1 << 29


def main(limit: int) -> int:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with suppress(ImportError, ValueError, OSError):  # not every system can limit it
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_PER_BYTE * limit + _MEMORY_TO_START,) * 2)
    data = sys.stdin.buffer.read()
    book, errors = CalamineWorkbook.from_filelike(io.BytesIO(data)), _error_cells(data)
    for about in book.sheets_metadata:
        if about.visible != SheetVisibleEnum.Visible or about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        if sheet.start is None:
            continue
        if sheet.height * sheet.width > limit:
            return TOO_LARGE
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in sheet.iter_rows():  # from row 1, so that a line's number is the row's
            writer.writerow(map(_text, row))
            if text.tell() > limit:
                return TOO_LARGE
        limit -= text.tell()
        if text.getvalue().strip(',"\n '):
            print(json.dumps([about.name, text.getvalue(), errors.get(about.name, 0)]))
    return 0


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):  # a time of day in a format such as [h]:mm
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return re.sub(r"[\r\n]+", " ", str(cell))


def _error_cells(data: bytes) -> dict[str, int]:
    """How many each sheet of an .xlsx file has: calamine gives them as empty cells."""
    with suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        archive = zipfile.ZipFile(io.BytesIO(data))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {n.attrib["Id"]: normpath(join("/xl", n.attrib["Target"]))[1:] for n in links}
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        return {
            sheet.attrib["name"]: archive.read(paths[link]).count(b' t="e"')
            for sheet in sheets
            for name, link in sheet.attrib.items()
            if name.endswith("}id")
        }
    return {}


if __name__ == "__main__":
    try:
        sys.exit(main(int(sys.argv[1])))
    except MemoryError:
        sys.exit(TOO_LARGE)
