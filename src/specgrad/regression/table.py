"""The table reader, under the name by which programs first knew it."""

from specgrad.files.table import MAX_BYTES, Columns, read_columns

__all__ = ["MAX_BYTES", "Columns", "read_columns"]
