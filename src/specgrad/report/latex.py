"""Tables and figures as LaTeX, in which users' names stay text."""

import functools
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from specgrad.files.storage import write_atomic
from specgrad.report.table import Cell, Table, cell_text

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_MATH = (
    "Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega ϵ epsilon "
    "ϕ phi ℓ ell ± pm ∓ mp ≥ geq ≤ leq ≠ neq ≈ approx ∼ sim × times ÷ div · cdot ⋅ cdot ∞ infty "
    "√ surd ∇ nabla ∂ partial ∑ sum ∏ prod ∫ int ∈ in ‖ | → rightarrow ← leftarrow "
    "↔ leftrightarrow ↑ uparrow ↓ downarrow ∝ propto ∘ circ ⊤ top • bullet"
)
_TEXT = (
    "ß ss ø o Ø O ł l Ł L æ ae Æ AE œ oe Œ OE ı i § S ¶ P † dag © copyright £ pounds … dots "
    "€ texteuro ‰ textperthousand ® textregistered ¿ textquestiondown ¡ textexclamdown "
    "\\ textbackslash ~ textasciitilde ^ textasciicircum < textless > textgreater | textbar"
)


def _pairs(text: str) -> Iterable[tuple[str, str]]:
    return zip(text.split()[::2], text.split()[1::2], strict=True)


_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`'"},  # not an argument of \\
    **{chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())},
    **{character: f"$\\{name}$" for character, name in _pairs(_MATH)},
    **{character: f"\\{name}{{}}" for character, name in _pairs(_TEXT)},
    **dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ⁄", "oABEZHIKMNOPTX/", strict=True)),
    **{"–": "--", "—": "---", "-": "-{}", "‐": "-{}", "−": "$-$", "°": r"$^\circ$", "′": "$'$"},
    **{'"': "''", "“": "``", "”": "''", "‘": "{`}", "’": "{'}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escape(text: str) -> str:
    """Plain ASCII, so that any engine and any preamble can compile it."""
    return "".join(map(_escaped, unicodedata.normalize("NFC", text)))


def _escaped(character: str) -> str:
    """Unicode says what most characters are made of: µ is μ, ² a raised 2, and ř an accented r."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace():
        return " "
    if " " < character < "\x7f":
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isascii() and base.isalpha() and set(marks) <= _ACCENTS.keys():
        return functools.reduce(lambda inner, mark: f"\\{_ACCENTS[mark]}{{{inner}}}", marks, base)
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
        return f"{script}{{{escape(plain)}}}" if script else escape(plain)
    return f"U+{ord(character):04X}"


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
