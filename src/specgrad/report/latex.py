"""Tables and figures as LaTeX, in which users' names stay text."""

import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from specgrad.files.storage import write_atomic
from specgrad.report.table import Cell, Table, cell_text

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`'"},  # not an argument of \\
    **{chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())},
    **{"ο": "o", "–": "--", "±": r"$\pm$", "≥": r"$\geq$", "≤": r"$\leq$", "-": "-{}", '"': "''"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "ß": r"\ss{}"},
}
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u0327": "c",
}


def escape(text: str) -> str:
    """Plain ASCII, so that any engine and any preamble can compile it."""

    def one(character: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _ESCAPES:
            return _ESCAPES[character]
        if character.isspace():
            return " "
        if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return character if " " < character < "\x7f" else f"U+{ord(character):04X}"

    return "".join(map(one, unicodedata.normalize("NFC", text)))


def latex_table(table: Table) -> str:
    """It needs the booktabs package, and longtable if it is longer than a page."""
    is_long = len(table.rows) > 40
    kind = "longtable" if is_long else "tabular"
    layout = "".join("r" if numeric else "l" for numeric in table.numeric_columns())
    head, *body = (" & ".join(map(_cell, row)) + r" \\" for row in (table.header, *table.rows))
    rule = r"\midrule" + (r" \endhead" if is_long else "")
    lines = [rf"\begin{{{kind}}}{{{layout}}}", r"\toprule", head, rule, *body, r"\bottomrule"]
    return "\n".join([*lines, rf"\end{{{kind}}}", ""])


def _cell(cell: object) -> str:
    text = escape(cell_text(cell))
    return rf"\textbf{{{text}}}" if isinstance(cell, Cell) and cell.is_best else text


def write_latex(folder: Path, tables: Mapping[str, Table], figures: Iterable[str]) -> None:
    """Write ``tables/NAME.tex``, and a ``report.tex`` that shows them and the figures."""
    for name, table in tables.items():
        write_atomic(folder / "tables" / f"{name}.tex", latex_table(table))
    lines = [
        r"\documentclass{article}",
        r"\usepackage{booktabs,longtable,graphicx}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\begin{document}\small\raggedright",
        *(rf"\includegraphics[width=0.48\textwidth]{{figures/{name}.pdf}}" for name in figures),
        *(rf"\par\bigskip\noindent\input{{tables/{name}.tex}}" for name in tables),
        r"\end{document}",
    ]
    write_atomic(folder / "report.tex", "\n".join(lines) + "\n")
