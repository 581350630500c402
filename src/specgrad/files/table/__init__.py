"""Two columns from a table, however a person or a program saved it.

``layout`` finds the table in the file's first lines, ``columns`` picks x and y, ``blocks`` parses
the rest, ``rows`` sorts data from what else there is, ``numbers`` and ``dates`` convert the cells,
and ``summaries`` takes out totals. Each of them tells ``account`` what it left out or assumed.
"""

from specgrad.files.table.read import MAX_BYTES, Columns, read_columns

__all__ = ["MAX_BYTES", "Columns", "read_columns"]
