"""A spreadsheet's cells as text with tabs, so that one reader serves both. A line is a row."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from specgrad.errors import InputError, unknown

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_CELLS = 2**25  # calamine holds the whole rectangle, empty cells too


def is_workbook(content: bytes) -> bool:
    """By its first bytes, since text is often saved under the name .xls."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(
    content: bytes, path: Path, sheet: str | None, max_bytes: int
) -> Iterator[tuple[str, bytes]]:
    """The sheet that is named or numbered, or else each visible one: its description and text."""
    try:
        if content.startswith(_ZIP):
            _check_size(content, path, max_bytes)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
        names = [entry.name for entry in sheets]
        visible = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
        for name in visible if sheet is None else [_find(sheet, names)]:
            text = io.StringIO()
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            csv.writer(text, "excel-tab", lineterminator="\n").writerows(map(_as_text, rows))
            others = ", ".join(repr(other) for other in names if other != name)
            hint = f"; --sheet chooses another ({others})" if others and sheet is None else ""
            yield f"The sheet is {name!r}{hint}.", text.getvalue().encode()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is no workbook that can be read ({error}). Unpack it, or save it as .xlsx "
            "or .csv, without a password."
        ) from None


def _check_size(content: bytes, path: Path, max_bytes: int) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            limit = f"the limit of {max_bytes // 2**20} MiB"
            raise InputError(f"{path} is larger than {limit} when unpacked. Save it as .csv.")
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                width = sum((code - 64) * 26**i for i, code in enumerate(corner[1][::-1]))
                if width * int(corner[2]) > _MOST_CELLS:
                    raise InputError(
                        f"{path} has a sheet that reaches to {b''.join(corner.groups()).decode()}, "
                        f"past the limit of {_MOST_CELLS:,} cells. Copy the table to a new file."
                    )


def _find(sheet: str, names: list[str]) -> str:
    for name in names:
        if name.casefold() == sheet.casefold():
            return name
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise unknown("sheet", sheet, names)


def _as_text(row: list) -> list[str]:
    return [_cell_text(cell) for cell in row]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is no 1234
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).splitlines())
