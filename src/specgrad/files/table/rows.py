"""Sorting a table's rows: data is kept, and any other row is counted or refused."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specgrad.files.faults import LineError
from specgrad.files.table.account import Account
from specgrad.files.table.blocks import Block
from specgrad.files.table.cells import (
    COMMENT,
    MISSING,
    RULE,
    Cells,
    Kind,
    as_mask,
    characters,
    is_a,
    kind_of,
    matching,
)
from specgrad.files.table.columns import Column
from specgrad.files.table.layout import CONTINUED, Layout
from specgrad.files.table.numbers import plain_numbers
from specgrad.files.table.summaries import LABEL, SUMMARY

MISSING_VALUE = "a value is missing"


@dataclass
class Rows:
    """The rows whose chosen cells look like values, and the labels that may mark a total."""

    columns: list[Cells]
    lines: list[np.ndarray]  # which the columns share
    labels: dict[int, str] = field(default_factory=dict)  # by line
    last: list[str] = field(default_factory=list)


class RowSorter:
    """Takes blocks in order. Text is a footer if no data follows it, and otherwise a fault."""

    def __init__(
        self, layout: Layout, columns: Sequence[Column], marks: Sequence[str], account: Account
    ) -> None:
        self._layout, self._columns, self._account = layout, columns, account
        self._marks = pa.array(marks, pa.string())
        lines: list[np.ndarray] = []
        self._rows = Rows([Cells([], lines) for _ in columns], lines)
        self._footer: list[int] = []
        self._fault_if_data_follows: LineError | None = None
        self._label_columns = [
            column
            for column in range(layout.width)
            if column not in layout.kinds
            or any(kind_of(row.at(column)) is Kind.TEXT for row in layout.data)
            or column == 0
        ]
        used = [*layout.kinds, *(column.clock or column.index for column in columns)]
        self._least_width = max(used) + 1
        self._spans = _spans(layout) if layout.delimiter == " " else None

    def sort(self, blocks: Iterable[Block]) -> Rows:
        """Go through the whole table."""
        for block in blocks:
            self._sort(self._realigned(block) if self._layout.delimiter == " " else block)
        self._account.skip("text below the table", self._footer)
        return self._rows

    def _sort(self, block: Block) -> None:
        lines, skip = block.lines[:-1], self._account.skip
        if len(lines) < block.lines[-1] - lines[0]:
            skip(CONTINUED, np.setdiff1d(range(lines[0], block.lines[-1]), lines))
        cells = [_cells(block, column) for column in self._columns]
        sound, absent = np.stack(list(map(self._classify, cells, self._columns)), axis=1)
        comment = self._comments(block, sound.any(0))
        misshapen = np.zeros(len(lines), bool)
        for column in range(self._layout.width, len(block.columns)):
            misshapen |= block.filled(column)
        if self._layout.delimiter == " ":
            misshapen |= ~as_mask(block.column(self._least_width - 1).is_valid())
        data = sound.all(0) & ~comment & ~misshapen
        labelled = self._labels(block, data)
        if not data.all():
            blank = ~np.any([block.filled(c) for c in range(len(block.columns))], axis=0)
            missing = (sound | absent).all(0) & ~misshapen & ~labelled
            missing &= ~data & ~comment & ~blank & ~self._lone_text(block, absent.all(0))
            skip("a comment", lines[comment])
            skip(MISSING_VALUE, lines[missing])
            last_data = lines[data].max(initial=0)
            for index in np.flatnonzero(~(data | comment | blank | missing)):
                self._sort_odd(block, int(index), last_data)
        if data.any():
            if self._fault_if_data_follows and self._fault_if_data_follows.line < lines[data][-1]:
                raise self._fault_if_data_follows
            for kept, piece in zip(self._rows.columns, cells, strict=True):
                kept.pieces.append(piece.filter(data))
            self._rows.lines.append(lines[data])
            self._rows.last = block.row(int(np.flatnonzero(data)[-1]))

    def _classify(self, cells: pa.Array, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """Which cells are values of the column's kind, and which are missing."""
        missing = as_mask(pc.is_in(cells, self._marks)) if len(self._marks) else cells.is_null()
        missing = np.array(missing) | as_mask(cells.is_null())
        if column.kind is Kind.NUMBER and plain_numbers(cells) is not None:
            return ~missing, missing
        is_value = matching(column.kind.value, cells) & ~missing
        missing[~is_value] |= matching(MISSING, cells.filter(~is_value))
        return is_value, missing

    def _comments(self, block: Block, has_value: np.ndarray) -> np.ndarray:
        first = block.column(0)
        if not any(mark in characters(first) for mark in (b"#", b"%", b"//")):
            return np.zeros(len(first), bool)
        marked = matching(COMMENT, first) & ~matching(MISSING, first)
        if self._layout.marked_ids:
            return marked & (~has_value | matching("[#%/]+ *#.*", first))
        return marked

    def _labels(self, block: Block, data: np.ndarray) -> np.ndarray:
        """Which rows have a word like "total". Those that pass for data are judged later."""
        found = np.zeros(len(data), bool)
        for cells in map(block.column, self._label_columns):
            if re.search(
                rb"[a-zA-Z\x80-\xff]{2}", characters(cells).translate(None, b"0123456789.,")
            ):
                has_word = matching(LABEL, cells)
                lines, words = block.lines[:-1][has_word & data], cells.filter(has_word & data)
                if 2 * len(lines) > len(data) > 100:  # a word in most rows marks none
                    lines, words = lines[-10:], words[-10:]
                self._rows.labels |= zip(lines.tolist(), words.to_pylist(), strict=True)
                found |= matching(SUMMARY, cells) if has_word.any() else False
        return found

    def _lone_text(self, block: Block, both_missing: np.ndarray) -> np.ndarray:
        """Rules and sentences, which leave x and y as empty as a row without values does."""
        if not both_missing.any():
            return both_missing
        first = block.column(0)
        is_short = as_mask(block.column(1).is_null())
        is_rule = np.all([matching(RULE, block.column(c.index)) for c in self._columns], axis=0)
        return both_missing & (
            is_rule | ((is_short | matching(r".*: .*", first)) & ~matching(MISSING, first))
        )

    def _sort_odd(self, block: Block, index: int, last_data: int) -> None:
        line, row, layout = int(block.lines[index]), block.row(index), self._layout
        cells = [row[c.index] if c.index < len(row) else "" for c in self._columns]
        words = " ".join(cell for cell in row if kind_of(cell) is Kind.TEXT)
        has_value = any(
            is_a(c.kind.value, cell) for c, cell in zip(self._columns, cells, strict=True)
        )
        is_short = layout.delimiter == " " and len(row) < self._least_width
        if is_a(RULE, "".join(row)):
            return
        if row in layout.above:
            self._account.skip("the header again", [line])
        elif is_a(SUMMARY, words):
            self._account.skip(f"a summary, {words!r}", [line])
        elif (
            is_short
            and any(kind_of(cell) is not Kind.TEXT for cell in row[: self._least_width])
            and (line < last_data or not words)
        ):
            self._account.skip(f"{MISSING_VALUE}, and the blanks do not show which", [line])
        elif has_value and not (self._footer or _is_remark(row, layout)):
            raise self._fault_if_data_follows or self._fault(line, row, cells)
        else:
            self._footer.append(line)
            if self._fault_if_data_follows is None:
                self._fault_if_data_follows = self._fault(line, row, cells)
            if self._fault_if_data_follows.line < last_data:
                raise self._fault_if_data_follows

    def _fault(self, line: int, row: list[str], cells: list[str]) -> LineError:
        layout = self._layout
        if len(row) > layout.width:
            hint = "; decimal commas need quotes or semicolons" * (layout.delimiter == ",")
            cause = f"more cells than the {layout.width} of the table{hint}"
        else:
            bad = [
                f"{cell[:40]!r} is not a {column.kind.name.lower()}"
                for column, cell in zip(self._columns, cells, strict=True)
                if not is_a(f"{column.kind.value}|{MISSING}", cell)
            ]
            cause = bad[0] if bad else f"{' '.join(row)[:40]!r} is no row of the table"
            cause += "; if that marks a missing value, name it with --missing" * bool(bad)
        if line == layout.start and layout.header is None:
            cause += "; if this row holds names, pass --header"
        if line - layout.start < 100:
            cause += "; if the table starts further down, pass --skip"
        return LineError(line, cause)

    def _realigned(self, block: Block) -> Block:
        """Put the cells of short rows in their own columns, where the line's blanks show them."""
        width = self._layout.width
        short = ~block.filled(self._least_width - 1) & block.filled(0)
        if not short.any():
            return block
        texts = block.text.decode().split("\n")
        placed = {}
        for index in np.flatnonzero(short):
            text = texts[block.lines[index] - block.lines[0]]
            if '"' not in text and (cells := _place(text, width, self._spans)):
                placed[index] = cells
        mask = np.zeros(len(short), bool)
        mask[list(placed)] = True
        columns = [
            pc.replace_with_mask(
                block.column(c), mask, pa.array([row[c] for row in placed.values()], pa.string())
            )
            for c in range(width)
        ]
        return Block(columns + block.columns[width:], block.lines, block.text)


def _cells(block: Block, column: Column) -> pa.Array:
    cells = block.column(column.index)
    if column.clock is None:
        return cells
    clocks = block.column(column.clock)
    has_both = ~(matching(MISSING, clocks) | matching(MISSING, cells))
    return pc.if_else(has_both, pc.binary_join_element_wise(cells, clocks, " "), "")


def _is_remark(row: list[str], layout: Layout) -> bool:
    """Such as "Saved:,2024" or "12 rows in all", against the damaged row "3,abc"."""
    is_sentence = layout.delimiter == " " and sum(kind_of(c) is Kind.TEXT for c in row) > 1
    is_prose = 0 in layout.kinds and is_a(r"\D.*(?::.*| \D.*)", row[0])
    return is_sentence or is_prose or row[0].endswith(":") or is_a(r"\(\d+ rows?\)", " ".join(row))


def _spans(layout: Layout) -> list[tuple[int, int]] | None:
    """The characters that each column takes, if blanks pad the rows so that they line up."""
    full = [row.text.expandtabs() for row in layout.data if len(row.text.split()) == layout.width]
    if not any("  " in text or text[0] == " " for text in full):
        return None
    bounds = np.array([[word.span() for word in re.finditer(r"\S+", text)] for text in full])
    starts, ends = bounds[..., 0].min(0), bounds[..., 1].max(0)
    return list(zip(starts, ends, strict=True)) if (ends[:-1] <= starts[1:]).all() else None


def _place(text: str, width: int, spans: list[tuple[int, int]] | None) -> list[str] | None:
    if spans is None:  # one blank each, so that an empty cell leaves two
        return cells if len(cells := text.split(" ")) == width else None
    cells = [""] * width
    for word in re.finditer(r"\S+", text.expandtabs()):
        under = [c for c, (a, b) in enumerate(spans) if a < word.end() and word.start() < b]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = word[0]
    return cells
