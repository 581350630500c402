"""What the reports' figures and tables say."""

import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

from specgrad.bench.history import progress, trace
from specgrad.files.study_format import Plan, StudyFolder
from specgrad.report import comparisons
from specgrad.report.figures import draw_line, log_ticks, new_figure, save_figure
from specgrad.report.latex import escape, write_latex
from specgrad.report.profiles import costs_to_accuracy, performance_ratios, profile
from specgrad.report.study_results import read_study
from specgrad.report.table import Table
from specgrad.report.traces import trace_figure


def test_profiles_handle_ties_zeros_and_unsolved_problems():
    costs = np.array([[2, 2], [0, 0], [0, 3], [np.inf, np.inf], [np.inf, 5], [3, 6]])
    ratios = performance_ratios(costs)
    taus = np.array([1, 2, 4, 1e300])
    assert (6 * profile(ratios[:, 0], taus)).tolist() == [4, 4, 4, 4]
    assert (6 * profile(ratios[:, 1], taus)).tolist() == [3, 4, 5, 5]


def test_accuracy_is_more_and_wilds():
    runs = [
        {"nfev": [1, 4, 9], "fun": [12.0, 2.9, 2.0]},
        {"nfev": [1, 2, 3], "fun": [12.0, 3.1, 2.5]},  # stops at a worse minimum
        {"nfev": [], "fun": []},  # crashed
    ]
    assert costs_to_accuracy(runs, 0.1) == [4, 3, np.inf]
    assert costs_to_accuracy(runs, 0.001) == [9, np.inf, np.inf]
    assert costs_to_accuracy(runs[2:], 0.1) == [np.inf]


@pytest.mark.parametrize("seed", range(3))
def test_what_is_kept_of_a_history_gives_each_cost_within_one_percent(seed):
    random = np.random.default_rng(seed)
    nfev = np.cumsum(random.integers(1, 4, 5000))
    values = np.cumsum(random.normal(-0.1, 1, 5000))
    history = {"nfev": nfev.tolist(), "fun": values.tolist()}
    kept, drawn = progress(history), trace(history)
    for level in random.uniform(values.min(), values[0], 100):
        exact = nfev[np.argmax(values <= level)]
        assert exact <= kept["nfev"][np.argmax(np.array(kept["fun"]) <= level)] <= 1.01 * exact
    assert len(kept["fun"]) < 700 and len(drawn["fun"]) <= 1001
    assert (drawn["nfev"][-1], drawn["fun"][-1]) == (nfev[-1], values[-1])


def test_a_trace_shows_the_gap_to_the_least_value_against_linear_evaluations():
    histories = {
        "a": {"nfev": [1, 2, 5], "fun": [-1.0, -4.0, -5.0]},
        "crashed": None,
        "b": {"nfev": [1, 3, 4], "fun": [-1.0, -4.5, np.inf]},
    }
    (axes,) = trace_figure(histories, keys=["fun"]).axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    (x, a), (_, b) = (line.get_data() for line in axes.lines)
    assert (list(x), list(a[:2]), list(b[:2])) == ([1, 2, 5], [4, 1], [4, 0.5])
    assert axes.get_ylim()[0] < a[2] < 0.5


def test_lines_differ_without_their_colours():
    axes = Figure().add_subplot()
    for index in range(4):
        draw_line(axes, index, [0], [0], "")
    assert len({line.get_linestyle() for line in axes.lines}) == 4
    assert len({line.get_marker() for line in axes.lines}) == 4


@pytest.mark.parametrize("limits", [(0.051, 0.058), (0.04, 0.7), (1, 300), (1e-14, 1e3)])
def test_a_log_axis_has_a_few_distinct_labels(limits):
    _, axes = new_figure("", "")
    axes.set(yscale="log", ylim=limits)
    log_ticks(axes.yaxis)
    ticks = [tick for tick in axes.get_yticks() if limits[0] <= tick <= limits[1]]
    assert 3 <= len(set(axes.yaxis.get_major_formatter().format_ticks(ticks))) == len(ticks) <= 10


def row(problem, method, nfev, solved=True, **more):
    status = "converged" if solved else "max_eval"
    facts = {"problem": problem, "n": 2, "seed": 0, "method": method, "nit": 1}
    return facts | {"nfev": nfev, "solved": solved, "status": status} | more


def test_the_best_of_a_problem_has_solved_it():
    instance = {"a": row("P", "a", 1200), "b": row("P", "b", 5, False), "c": row("P", "c", 1300)}
    (line,) = comparisons.by_problem(list(instance), [instance]).rows
    assert [(cell.text, cell.value, cell.is_best) for cell in line[2:]] == [
        ("1,200", 1200, True),
        ("out of evaluations", None, False),
        ("1,300", 1300, False),
    ]


def test_under_constraints_solved_means_feasible_and_near_the_best(tmp_path):
    ends = {"a": (0.0, 1.00005), "b": (1e-7, 1.0), "c": (0.0, 1.1), "d": (0.1, 0.0), "e": (None, 0)}
    methods = [{"name": name, "method": name, "options": {}, "code": ""} for name in ends]
    spec = {"n": 2, "source": "sif", "target": "", "params": {}, "digest": "", "code": ""}
    problems = [spec | {"name": "P", "traced": False}]
    problems.append(problems[0] | {"name": "Q", "best_f": 0.5})
    plan, folder = (
        Plan("", None, {"tol": 1e-6}, [0], methods, problems, [], []),
        StudyFolder(tmp_path),
    )
    folder.claim(plan, {})
    for job in plan.jobs():
        violation, value = ends[job["method"]["name"]]
        folder.store(job, {"status": "stalled", "violation": violation, "fun": value})
    solved = [(r["problem"], r["method"]) for r in read_study(tmp_path).rows if r["solved"]]
    assert solved == [("P", "a"), ("P", "b")]


def test_the_published_cells_are_counted():
    paper = [row(name, "spg", 7, stable=name in "AB") for name in "ABCDE"]
    ours = [row("A", "spg", 7), row("B", "spg", 8), row("C", "spg", 7), row("D", "spg", 7, False)]
    assert comparisons.agreement(paper, ours) == (
        "The counts are identical in 2 of the paper's 4 cells, "
        "and in 1 of the 2 that are stable under rounding."
    )


@pytest.mark.parametrize("title", ["gen:p tag=$a_$", r"$\x{ " * 40])
def test_a_title_with_dollars_is_drawn(tmp_path, title):
    figure, axes = new_figure("x", "y", title)
    save_figure(figure, tmp_path / "trace.pdf")
    assert axes.get_title().split() == title.split()


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("Δ", r"$\Delta$"),
        ("µm²", r"$\mu$m\textsuperscript{2}"),
        ("°C", r"$^\circ$C"),
        ("Dvořák", r"Dvo\v{r}\'{a}k"),
        ("Erdős–Łoś", r"Erd\H{o}s--\L{}o\'{s}"),
        ("τ₀×10⁻³", r"$\tau$\textsubscript{0}$\times$10\textsuperscript{$-$}\textsuperscript{3}"),
        ("日", "U+65E5"),
    ],
)
def test_latex_keeps_common_characters(name, latex):
    assert escape(name) == latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_character_compiles(tmp_path):
    codes = [*range(32, 0x500), *range(0x1E00, 0x2300)]
    rows = [["".join(map(chr, codes[i : i + 16]))] for i in range(0, len(codes), 16)]
    write_latex(tmp_path, {"all": Table(["characters"], rows)}, [])
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "report.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
