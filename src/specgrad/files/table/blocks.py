"""From text to cells, a block of lines at a time, so that memory follows the columns kept."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from specgrad.files.faults import LineError
from specgrad.files.table.cells import BLANKS, as_mask

BLOCK_BYTES = 2**20
_OPEN_QUOTE = "a quote is left open"


@dataclass(frozen=True)
class Block:
    """Consecutive rows, blank ones too. Past the end of a short row the cells are null."""

    columns: list[pa.Array]
    lines: np.ndarray  # where each row starts, and then where the next block does
    text: bytes

    def column(self, index: int) -> pa.Array:
        """The cells, without the blanks round them."""
        if index >= len(self.columns):
            return pa.nulls(len(self.lines) - 1, pa.string())
        return pc.utf8_trim(self.columns[index], BLANKS)

    def filled(self, index: int) -> np.ndarray:
        """Which rows have something in that column."""
        return as_mask(pc.not_equal(self.column(index), ""))

    def row(self, index: int) -> list[str]:
        """One row's cells, up to the last that is filled."""
        return trimmed([column[index].as_py() or "" for column in self.columns])


def trimmed(row: list[str]) -> list[str]:
    """Without blanks round the cells, and without empty cells at the end."""
    cells = [cell.strip(BLANKS) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_rows(text: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the count of lines before it. The last is empty, or else its quote is open."""
    lines = io.StringIO(_squeezed(text, delimiter).decode() + "\n")
    reader, before = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            yield before, row
            before = reader.line_num
    except csv.Error:  # a cell has passed the module's limit
        yield before, [_OPEN_QUOTE]


def read_blocks(text: bytes, start: int, line: int, delimiter: str, width: int) -> Iterator[Block]:
    """Parse from the byte ``start``, in ``line``. Cells past ``width`` may share one column."""
    while start < len(text):
        end = text.find(b"\n", start + BLOCK_BYTES) + 1 or len(text)
        piece = text[start:end].removesuffix(b"\n") + b"\n"
        count = piece.count(b"\n")
        columns, starts = _regular(piece, delimiter, count) or _ragged(piece, delimiter, width)
        if starts[-1] == 0:
            raise LineError(line, _OPEN_QUOTE)
        if starts[-1] < count:  # the last row goes on in the next block
            end = start + line_start(piece, starts[-1])
        yield Block(columns, (starts + line).astype(np.int32), piece)
        start, line = end, line + int(starts[-1])


def line_start(text: bytes, count: int) -> int:
    """The position after ``count`` lines."""
    return sum(map(len, itertools.islice(io.BytesIO(text), count)))


def _regular(text: bytes, delimiter: str, count: int) -> tuple[list[pa.Array], np.ndarray] | None:
    """Arrow's parser is the fast one, and takes rows of one length on one line each."""
    text = _squeezed(text, delimiter)
    if delimiter != " " and b' "' in text:
        text = re.sub(f'(?m)(^|[{delimiter}]) +"'.encode(), rb'\1"', text)
    most = text.count(delimiter.encode(), 0, text.index(b"\n")) + 1
    types = {f"f{index}": pa.string() for index in range(most)}
    with contextlib.suppress(pa.ArrowInvalid):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text + b"\n"),
            pyarrow.csv.ReadOptions(
                use_threads=False, autogenerate_column_names=True, block_size=len(text) + 2
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        )
        if table.num_rows == count + 1 and table.num_columns <= most:
            return [column.chunk(0)[:count] for column in table.columns], np.arange(count + 1)
    return None


def _ragged(text: bytes, delimiter: str, width: int) -> tuple[list[pa.Array], np.ndarray]:
    starts, cells, padding = [], list[str | None](), [None] * (width + 1)
    for before, row in split_rows(text, delimiter):
        starts.append(before)
        if len(row) > width + 1:
            row[width:] = [" ".join(row[width:])]
        cells += row
        cells += padding[len(row) :]
    stop = len(cells) - width - 1
    columns = [pa.array(cells[i : stop : width + 1], pa.string()) for i in range(width + 1)]
    return columns, np.array(starts)


def _squeezed(text: bytes, delimiter: str) -> bytes:
    """Where blanks part the cells: one between two cells, and none at a line's ends."""
    if delimiter != " ":
        return text
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" "), np.uint8)
    needless = (codes[1:] == 32) & ((codes[:-1] == 32) | (codes[:-1] == 10))
    return codes[1:][~needless].tobytes().replace(b" \n", b"\n")
