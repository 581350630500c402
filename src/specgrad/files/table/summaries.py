"""Telling totals and means from data, by their labels and by their arithmetic."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from specgrad.files.table.account import Account
from specgrad.files.table.cells import is_a

_SUM = r"(?:sub-?|zwischen|gesamt)?(?:tota+l[es]?|summ?[ae]?|som[ma]e?|somma)|(?:ins)?gesamt|итого"
_MEAN = r"means?|averages?|avg|mittel(?:wert)?|durchschnitt|m[eé]dia|moyenne|promedio|gemiddelde"
_SPREAD = r"s\.?d|std?\.? ?(?:dev)?[a-z]*|standard deviation"
_STATISTICS: dict[str, list[Callable[[np.ndarray], float]]] = {
    f"{_SUM}|all|overall": [np.sum],
    f"{_MEAN}|all|overall": [np.mean],
    "median[ae]?": [np.median],
    "min(?:imum)?": [np.min],
    "max(?:imum)?": [np.max],
    _SPREAD: [np.std, lambda values: np.std(values, ddof=1)],
    "var(?:iance)?": [np.var, lambda values: np.var(values, ddof=1)],
    "count|n|rows|points|checksum": [len],
}
_CLEAR = f"{_SUM}|{_MEAN}"  # Max, Min and SD are also names
_WORD = "|".join(_STATISTICS)
SUMMARY = rf"(?:(?:grand|overall|column) )?(?:{_WORD})(?: (?:geral|général|value))?[ .:=]*"
LABEL = rf"{SUMMARY}|(?:.*[ _(])?(?:{_CLEAR})(?:[ _:.(].*)?"
_MOST_AT_THE_FOOT = 12
_LEAST_FOR_A_BARE_TOTAL = 4  # 0 + 1 + 2 = 3 is no total


def find_summaries(
    columns: list[np.ndarray],
    lines: np.ndarray,
    labels: dict[int, str],
    last_is_unlabelled: bool,
    account: Account,
) -> list[int]:
    """The rows that sum up others. ``columns`` are those of x and y that hold numbers."""
    places = np.searchsorted(lines, np.array(list(labels), lines.dtype))
    labelled = dict(sorted(zip(places.tolist(), labels.values(), strict=True)))
    foot = len(lines)
    while foot - 1 in labelled and len(lines) - foot < _MOST_AT_THE_FOOT and foot > 2:
        foot -= 1
    rows = list(_subtotals(columns, labelled, len(lines)))
    rows += _at_the_foot(columns, labelled, range(foot, len(lines)), rows)
    found = {row: f"a summary, {labelled[row]!r}" for row in rows}
    if not found and len(columns) == 2:
        found = _without_a_known_label(columns, last_is_unlabelled)
    for row, reason in found.items():
        account.skip(reason, [lines[row]])
    for row, label in labelled.items():
        if row not in found and (row >= foot or (is_a(SUMMARY, label) and _has(_CLEAR, label))):
            account.notes.append(
                f"Line {lines[row]} is labelled {label!r}, but sums up no rows: it is kept."
            )
            break
    return list(found)


def _at_the_foot(
    columns: list[np.ndarray], labelled: dict[int, str], foot: range, subtotals: list[int]
) -> range:
    """Of the labelled rows that end the table, those from the first sure summary on."""
    is_data = np.ones(foot.start, bool)
    is_data[[row for row in subtotals if row < foot.start]] = False
    above = [values[: foot.start] for values in columns]
    above = above if is_data.all() else [values[is_data] for values in above]
    uses = Counter(label for row, label in labelled.items() if row in foot or is_data[row])
    for row in foot:
        label = labelled[row]
        is_clear = _has(_CLEAR, label) and uses[label] == 1
        if is_clear and is_a(SUMMARY, label):
            return range(row, foot.stop)
        # "Total (n = 12)" may hold the mean of x beside the sum of y.
        parts = [slice(i, i + 1) for i in range(len(columns))] if is_clear else [slice(None)]
        if any(_is_statistic(label, columns[part], row, above[part]) for part in parts):
            return range(row, foot.stop)
    return range(0)


def _without_a_known_label(columns: list[np.ndarray], last_is_unlabelled: bool) -> dict[int, str]:
    """By arithmetic alone, in any language: a sum at either end, and a mean beside the last."""
    count = len(columns[0])
    if count <= _LEAST_FOR_A_BARE_TOTAL:
        return {}

    def hold(words: tuple[str, ...], first: int, others: slice) -> bool:
        rest = [values[others] for values in columns]
        return all(
            _is_statistic(word, columns, row, rest, exact=word == "sum")
            for row, word in enumerate(words, first)
        )

    for words in (("sum",), ("sum", "mean"), ("mean", "sum"), *[("mean",)] * last_is_unlabelled):
        first = count - len(words)
        if hold(words, first, slice(first)):
            return {row: f"the {word} of the rows above" for row, word in enumerate(words, first)}
    return {0: "the sum of the rows below"} if hold(("sum",), 0, slice(1, None)) else {}


def _has(words: str, label: str) -> bool:
    return re.search(rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])", label) is not None


def _agrees(shown: float, true: float, exact: bool = False) -> bool:
    """Whether ``true`` rounds to what is shown."""
    decimals = len(np.format_float_positional(shown).partition(".")[2])
    rounding = 0 if exact and not decimals else 0.5001 * 10.0**-decimals
    return abs(shown - true) <= rounding + 1e-9 * abs(true)


def _is_statistic(
    label: str, columns: list[np.ndarray], row: int, others: list[np.ndarray], exact: bool = False
) -> bool:
    if not columns or len(others[0]) < 2 or not any(values[row] for values in columns):
        return False
    named = (f for words, functions in _STATISTICS.items() if _has(words, label) for f in functions)
    pairs = list(zip(columns, others, strict=True))
    with np.errstate(all="ignore"):
        return any(all(_agrees(own[row], f(rest), exact) for own, rest in pairs) for f in named)


def _subtotals(columns: list[np.ndarray], labelled: dict[int, str], count: int) -> Iterator[int]:
    """Rows that sum up those since the last such row, or, at the top, all the others."""
    clear = {label: _has(_CLEAR, label) for label in set(labelled.values())}
    group, start = slice(0), 0
    for row, label in labelled.items():
        if not clear[label] or (row - start > 100 * count / len(labelled) and len(labelled) > 100):
            continue
        if row > start:
            group = slice(start, row)
        elif row == 0:
            group = slice(1, count)
        if _is_statistic(label, columns, row, [values[group] for values in columns]):
            start = row + 1
            yield row
