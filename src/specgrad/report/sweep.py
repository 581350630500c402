"""``results.csv``, ``report.html``, PDF figures and LaTeX tables for a folder of training runs."""

from pathlib import Path
from typing import Any

from specgrad.files.run_format import TARGET, UNRECORDED, VAL_SCORES
from specgrad.files.storage import write_csv
from specgrad.report import sweep_results as results
from specgrad.report import wording
from specgrad.report.page import Section, write_report
from specgrad.report.sweep_figures import figure_sections
from specgrad.report.sweep_results import COUNTS, OUTCOMES, WORDS, Run, Variants, finished, grouped
from specgrad.report.table import Cell, Table


def report_sweep(folder: Path) -> str:
    """Write the report, and return its table, its choice and its warnings as text."""
    damaged: dict[str, str] = {}
    runs = results.read_runs(folder, damaged)
    columns = list(dict.fromkeys(key for run in runs for key in run.row))
    write_csv(folder / "results.csv", columns, [run.row for run in runs])

    variants = results.by_variant(runs)
    table, choice = results.variant_table(variants), _choice(variants)
    warnings = [*_code_warnings(runs), *_warnings(folder, variants, damaged)]
    sections = [
        Section(
            "Final results",
            "Mean ± standard deviation over finished runs. The training risk is the mean loss on "
            "the whole training set. Bold marks the best among variants on the same data and, for "
            f"the risk, with the same loss. {' '.join(choice)}",
            tables={"variants": table},
        ),
        *figure_sections(runs, variants),
        Section("Settings", _method(runs), tables=_settings(runs)),
        Section("All runs", tables={"runs": _runs(variants)}),
    ]
    sources = dict.fromkeys(wording.source_in_words(run.row["data"]) for run in runs)
    title = f"Training on {' and '.join(sources)}"
    page = write_report(folder, title, [*_facts(runs), *warnings], sections)
    return "\n".join([table.as_text(), *choice, *warnings, f"Report: {page}"])


def _choice(variants: Variants) -> list[str]:
    if chosen := results.winners(variants, "val_accuracy"):
        return [
            f"Chosen by validation accuracy: {name}. Its test accuracy is "
            f"{results.spread(variants[name], 'test_accuracy')} %."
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
    models = grouped((summary["settings"]["model"] for summary in summaries), wording.model_name)
    sizes = [{"batch size": r.options["batch_size"], "epochs": r.options["epochs"]} for r in runs]
    machine = wording.values_in_words((s["machine"] | s["trainer"] for s in summaries), " ")
    seeds = ", ".join(map(str, sorted({run.row["seed"] for run in runs})))
    return [
        *dict.fromkeys(wording.data_in_words(summary["data"]) for summary in summaries),
        *map(wording.model_in_words, models.values()),
        f"Training: {wording.values_in_words(sizes, ' ')}; seeds {seeds}.",
        f"Versions: {wording.values_in_words((s['versions'] for s in summaries), ' ')}.",
        *[f"Machine: {machine}."] * bool(machine),
    ]


def _method(runs: list[Run]) -> str:
    """What no option says."""
    is_built_in = any(TARGET not in run.summary["settings"]["model"] for run in runs)
    start = " A built-in network starts with Glorot-uniform weights and zero biases." * is_built_in
    networks = dict.fromkeys(
        wording.network_in_words(wording.model_name(s["settings"]["model"]), s["network"])
        for s in (run.summary for run in runs)
        if s.get("network")
    )
    return (
        "Each optimizer's settings as they were in effect, its defaults included. Every epoch "
        "takes the training set in a new order, which the seed fixes, and a step follows the mean "
        f"loss of its batch. Inputs that come as bytes are divided by 255.{start} "
        + " ".join(networks)
    )


def _settings(runs: list[Run]) -> dict[str, Table]:
    """One table for our optimizers, which share most settings, and one for each of the others."""
    guests = grouped(runs, lambda run: run.row["optimizer"] * (TARGET in run.options))
    ours = guests.pop("", [])
    tables = {f"settings_{number}": group for number, group in enumerate(guests.values(), 2)}
    return {name: _settings_table(group) for name, group in ({"settings": ours} | tables).items()}


def _settings_table(runs: list[Run]) -> Table:
    """Where a cell has several values, the variants' names tell which ran with which."""

    def stated(run: Run) -> dict[str, Any]:
        settings = run.summary["settings"]
        given = {key: value for key, value in settings["optimizer"].items() if key != "name"}
        reading = {"momentum_reading": settings["momentum_reading"]} if settings["momentum"] else {}
        target = {TARGET: given[TARGET]} if TARGET in given else {}
        return target | (run.summary["in_effect"] or given) | reading

    def cell(records: list[dict[str, Any]], key: str) -> str | None:
        values = (record[key] for record in records if key in record)
        texts = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
        return " or ".join(dict.fromkeys(texts)) or None

    groups = grouped(
        runs, lambda r: wording.variant_in_words(r.row["optimizer"], r.row["momentum"])
    )
    columns = [[stated(run) for run in group] for group in groups.values()]
    keys = dict.fromkeys(key for records in columns for record in records for key in record)
    return Table(["setting", *groups], [[k, *(cell(c, k) for c in columns)] for k in keys])


def _code_warnings(runs: list[Run]) -> list[str]:
    warnings = []
    for name, versions in results.code_versions(runs).items():
        recorded = {digest: found for digest, found in versions.items() if digest != UNRECORDED}
        if len(recorded) > 1 or any("+" in digest for digest in recorded):
            parts = (
                f"{results.version_in_words(digest)} in {_folders(found)}"
                for digest, found in versions.items()
            )
            warnings.append(
                f"WARNING: the code of {name} has changed. Its versions are reported apart: "
                f"{'; '.join(parts)}. To drop a run, delete its folder."
            )
        elif recorded and UNRECORDED in versions:
            warnings.append(
                f"WARNING: an older release kept no record of the code of {name} in "
                f"{_folders(versions[UNRECORDED])}. If it has changed since, delete those."
            )
    return warnings


def _folders(names: list[str]) -> str:
    return f"the folder{'s' * (len(names) > 1)} {', '.join(names)}"


def _runs(variants: Variants) -> Table:
    present = {key for group in variants.values() for run in group for key in run.row}
    keys = [key for key in ("seed", *OUTCOMES, *VAL_SCORES, *COUNTS) if key in present]

    def cell(run: Run, key: str) -> object:
        if (value := run.row.get(key)) is None or results.scale_of(key) == 1:
            return value
        return Cell(f"{100 * value:.2f}", value)

    rows = [
        [run.row["run"], name, *(cell(run, key) for key in keys)]
        for name, group in variants.items()
        for run in group
    ]
    return Table(["folder", "variant", *(WORDS.get(key, key) for key in keys)], rows)


def _warnings(folder: Path, variants: Variants, damaged: dict[str, str]) -> list[str]:
    runs = [run for group in variants.values() for run in group]
    warnings = [run.summary["warning"] for run in runs]
    affected: dict[str | None, dict[str, None]] = {}
    for name, group in variants.items():
        row = group[0].row
        notices = [
            wording.safeguard_notice(row["optimizer"], row["momentum"], [r.curves for r in group])
        ]
        for notice in notices + [
            wording.setback_notice(r.summary, r.curves) for r in finished(group)
        ]:
            affected.setdefault(notice, {})[name] = None
    warnings += [f"{'; '.join(names)}: {notice}" for notice, names in affected.items() if notice]
    found = [str(path.relative_to(folder)) for path in results.run_folders(folder)]
    if copies := sorted(
        set(found) - {run.row["run"] for run in runs} - damaged.keys(), key=found.index
    ):
        warnings.append(f"Left out, as copies of other runs: the folders {', '.join(copies)}.")
    warnings += [f"Left out: {cause}" for cause in damaged.values()]
    warnings += [f"FAILED, and left out. {line}" for line in results.failed_jobs(folder)]
    return list(dict.fromkeys(filter(None, warnings)))
