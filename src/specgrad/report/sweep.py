"""``results.csv``, ``report.html``, PDF figures and LaTeX tables for a folder of training runs."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from matplotlib.figure import Figure

from specgrad.files.run_format import VAL_SCORES
from specgrad.files.storage import write_csv
from specgrad.report.page import Section, write_report
from specgrad.report.sweep_figures import (
    by_rate_figure,
    curves_figure,
    draw_curves,
    safeguard_figure,
)
from specgrad.report.sweep_results import (
    COUNTS,
    OUTCOMES,
    WORDS,
    Run,
    Variants,
    by_variant,
    deciding_score,
    failed_jobs,
    finished,
    grouped,
    ranked,
    rates_kept,
    read_runs,
    run_folders,
    scale_of,
    spread,
    variant_table,
    winners,
)
from specgrad.report.table import Cell, Table
from specgrad.report.wording import (
    data_in_words,
    model_in_words,
    model_name,
    safeguard_notice,
    setback_notice,
    source_in_words,
    values_in_words,
)

__all__ = ["draw_curves", "report_sweep"]
_MOST_LINES = 7  # as many as there are colours
_MOST_PANELS = 12


def report_sweep(folder: Path) -> str:
    """Write the report, and return its table, its choice and its warnings as text."""
    runs = read_runs(folder)
    columns = list(dict.fromkeys(key for run in runs for key in run.row))
    write_csv(folder / "results.csv", columns, [run.row for run in runs])

    variants = by_variant(runs)
    table, choice, warnings = (
        variant_table(variants),
        _choice(variants),
        _warnings(folder, variants),
    )
    sections = [
        Section(
            "Final results",
            "Mean ± standard deviation over finished runs. The training risk is the mean loss on "
            "the whole training set. Bold marks the best among variants on the same data and, for "
            f"the risk, with the same loss. {' '.join(choice)}",
            tables={"variants": table},
        ),
        *_figures(runs, variants),
        Section("All runs", tables={"runs": _runs(variants)}),
    ]
    sources = dict.fromkeys(source_in_words(run.row["data"]) for run in runs)
    title = f"Training on {' and '.join(sources)}"
    page = write_report(folder, title, [*_facts(runs), *warnings], sections)
    return "\n".join([table.as_text(), *choice, *warnings, f"Report: {page}"])


def _figures(runs: list[Run], variants: Variants) -> Iterator[Section]:
    """A figure holds a few lines: of a large grid the best of each family, with the rest apart."""
    score = deciding_score(variants)
    measure = WORDS[score].removesuffix(" (%)")
    by_rate = by_variant(runs, apart_from="lr")
    varies_rate = len(by_rate) < len(variants)
    family_of = {id(run): name for name, group in by_rate.items() for run in group}
    families = grouped(
        variants, lambda n: family_of[id(variants[n][0])] if varies_rate else n.partition(",")[0]
    )
    order, note = ranked(variants, score), ""
    if len(variants) > _MOST_LINES:
        firsts = {min(n, key=order.index) for f in families.values() if (n := set(f) & set(order))}
        order = [name for name in order if name in firsts or len(families) == 1][:_MOST_LINES]
        kind = "variants, each at its best rate" if varies_rate else "variant of each optimizer"
        kind = kind if len(families) > 1 else "variants"
        note = f" Shown: the best {kind} by {measure}, {len(order)} of {len(variants)}."
    shown = {name: finished(group) for name, group in variants.items() if name in order}
    best = {name: [_best_run(group, score)] for name, group in shown.items()}
    judged = ["train_risk", *["val_accuracy"] * (score == "val_accuracy"), "test_accuracy"]

    yield Section(
        "By initial rate",
        "The mean at the last epoch. A line has a gap where a run diverged. An optimizer that has "
        "no rate is a level line.",
        {
            f"{key}_by_rate{suffix}": by_rate_figure(part, key, title)
            for key in (judged[:2] if varies_rate else ())
            for suffix, title, part in _panels(by_rate, key)
        },
    )
    yield Section(
        "Mean and spread",
        f"At the end of each epoch. Bands span the least to the greatest run.{note}",
        _curves(shown, [*judged, "test_loss"], "mean"),
    )
    yield Section(
        "Against wall time",
        "The time includes each epoch's scoring. A stack's is shared evenly among its runs.",
        _curves(shown, judged[:2], "by_time", by_time=True),
    )
    yield Section(
        "Each variant's best run",
        f"As in the thesis's Figures 10 and 11. Best is by the final {measure}.",
        _curves(best, ["train_risk", "test_accuracy"] * (best != shown), "best"),
    )
    members = (
        curves_figure(part, "train_risk", title)
        for names in (families.values() if note else ())
        for _, title, part in _panels({n: finished(variants[n]) for n in names}, "train_risk")
    )
    yield Section(
        "The other variants",
        f"Related variants together, in at most {_MOST_PANELS} figures.",
        {f"variants_{i}": figure for i, figure in enumerate(islice(members, _MOST_PANELS), 1)},
    )
    spectral = [
        name for name in (shown if note else variants) if "tau_max" in variants[name][0].row
    ]
    yield Section(
        "Rates and the safeguard",
        "BB proposes a rate from epoch 3 on. The safeguard keeps it inside the grey band, "
        "τmin / epoch to τmax / epoch, and otherwise uses τ₀ / epoch.",
        {f"rates_{i}": safeguard_figure(n, variants[n]) for i, n in enumerate(spectral, 1)},
    )
    auto = {n: finished(g) for n, g in variants.items() if g[0].row["optimizer"] == "auto"}
    yield Section(
        "AutoBB's rate",
        "At the end of each epoch, with its schedule. AutoBB rescales the gradient, so this rate "
        "is not on the scale of SGD's.",
        _curves(auto, ["lr"], "auto"),
    )


def _best_run(group: list[Run], score: str) -> Run:
    return group[int(ranked({str(i): [run] for i, run in enumerate(group)}, score)[0])]


def _panels(variants: Variants, key: str) -> Iterator[tuple[str, str, Variants]]:
    """A file's suffix, a title and the lines of each. Different losses never share an axis."""
    names, number = [name for name in variants if variants[name]], 0
    losses = grouped(
        names, lambda n: key.endswith(("risk", "loss")) and variants[n][0].row["model.loss"]
    )
    for loss, own in losses.items():
        for start in range(0, len(own), _MOST_LINES):
            part = {name: variants[name] for name in own[start : start + _MOST_LINES]}
            if len(variants) <= _MOST_LINES:  # a variant keeps its colour from figure to figure
                part = {name: part.get(name, []) for name in variants}
            if (number := number + 1) <= _MOST_PANELS:
                yield f"_{number}" * (number > 1), loss if len(losses) > 1 else "", part


def _curves(
    lines: Variants, keys: list[str], kind: str, by_time: bool = False
) -> dict[str, Figure]:
    return {
        f"{key}_{kind}{suffix}": curves_figure(part, key, title, by_time)
        for key in keys
        for suffix, title, part in _panels(lines, key)
    }


def _choice(variants: Variants) -> list[str]:
    if chosen := winners(variants, "val_accuracy"):
        return [
            f"Chosen by validation accuracy: {name}. Its test accuracy is "
            f"{spread(variants[name], 'test_accuracy')} %."
            for name in chosen
        ]
    rivals = grouped(
        (group[0].row for group in variants.values() if "val_accuracy" not in group[0].row),
        lambda row: (row["optimizer"], row["momentum"], row["data.checksum"]),
    )
    is_tuned = any(len(rows) > 1 for rows in rivals.values())
    return ["To choose a variant without using the test set, add validation=0.1."] * is_tuned


def _facts(runs: list[Run]) -> list[str]:
    summaries = [run.summary for run in runs]
    models = grouped((summary["settings"]["model"] for summary in summaries), model_name)
    sizes = (
        {"batch size": run.options["batch_size"], "epochs": run.options["epochs"]} for run in runs
    )
    seeds = ", ".join(map(str, sorted({run.row["seed"] for run in runs})))
    return [
        *dict.fromkeys(data_in_words(summary["data"]) for summary in summaries),
        *map(model_in_words, models.values()),
        f"Training: {values_in_words(sizes, ' ')}; seeds {seeds}.",
        f"Versions: {values_in_words((summary['versions'] for summary in summaries), ' ')}.",
    ]


def _runs(variants: Variants) -> Table:
    present = {key for group in variants.values() for run in group for key in run.row}
    keys = [key for key in ("seed", *OUTCOMES, *VAL_SCORES, *COUNTS) if key in present]

    def cell(run: Run, key: str) -> object:
        value = run.row.get(key)
        return (
            Cell(f"{100 * value:.2f}", value) if value is not None and scale_of(key) > 1 else value
        )

    rows = [
        [run.row["run"], name, *(cell(run, key) for key in keys)]
        for name, group in variants.items()
        for run in group
    ]
    return Table(["folder", "variant", *(WORDS.get(key, key) for key in keys)], rows)


def _warnings(folder: Path, variants: Variants) -> list[str]:
    runs = [run for group in variants.values() for run in group]
    warnings = [run.summary["warning"] for run in runs]
    affected: dict[str | None, dict[str, None]] = {}
    for name, group in variants.items():
        row = group[0].row
        notices = [safeguard_notice(row["optimizer"], row["momentum"], *rates_kept(group))]
        for notice in notices + [setback_notice(r.summary, r.curves) for r in finished(group)]:
            affected.setdefault(notice, {})[name] = None
    warnings += [f"{'; '.join(names)}: {notice}" for notice, names in affected.items() if notice]
    found = [str(path.relative_to(folder)) for path in run_folders(folder)]
    if copies := sorted(set(found) - {run.row["run"] for run in runs}, key=found.index):
        warnings.append(f"Left out, as copies of other runs: the folders {', '.join(copies)}.")
    warnings += [f"FAILED, and left out. {line}" for line in failed_jobs(folder)]
    return list(dict.fromkeys(filter(None, warnings)))
