import json

import numpy as np
import pytest

from specgrad.errors import InputError
from specgrad.regression.table import read_columns

X, Y = [0.5, 1250.25, -3.0], [2.0, -0.125, 1e-3]
PLAIN = "größe,y\n0.5,2\n1250.25,-0.125\n-3,1e-3\n"
COMMAS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(PLAIN.replace(",", mark).encode() for mark in (";", "\t", "   ", " , ")),
        *(COMMAS.replace(";", mark).encode() for mark in (";", "\t")),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace("\n", ",a remark\n").encode(),
        PLAIN.split("\n", 1)[1].encode(),
        ("Run 7, 2024\n\n" + PLAIN.replace("\n", ",\r\n,,\r\n")).encode(),
        ("sep=;\nA title\n" + COMMAS.replace("1250", "1.250").replace("-", "−")).encode(),
        ("A title\n" + COMMAS.split("\n", 1)[1].replace("1250", "1\u00a0250")).encode(),
        b'x,y\n"0,5",2\n"1250,25","-0,125"\n-3,"0,001"',
        b',x,y\n,0.5,2\n,"1,250.25",-.125\n,-3.,1E-03',
    ],
)
def test_reads_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    columns = read_columns(tmp_path / "t.csv")
    assert (columns.x.tolist(), columns.y.tolist()) == (X, Y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n3,abc\n", "line 3: 'abc' is not a number"),
        ("1,abc\n3,4\n5,6", "line 1: 'abc'"),
        ("x,y\nn/a,n/a\n3,4\n5,6", "line 2: 'n/a'"),
        ("x,y\n1,2\n#DIV/0!,3\n", "line 3"),
        ("x,y\n1,2\n3,\n", "line 3: a cell is empty"),
        ("x,y\n1,2\n3,nan\n", "line 3"),
        ("x,y\n1,2\n3,1e999\n", "line 3.*too large"),
        ("x,y\n1,5,2,5\n", "line 2"),
        ("x\ty\n1,234\t5\n2,500\t6\n", "line 2.*--decimal"),
        ("x;y\n1.234;5\n2.500;6\n", "line 2.*--decimal"),
        ("x;y\n1,5;2\n2.5;3\n", "line 3.*decimal mark"),
        ("a,b,c\n1,2,3\n", "--x and --y"),
        ("just words\n", "no row with two numbers"),
    ],
)
def test_names_the_line_and_the_cause(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_columns(tmp_path / "t.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "t.csv").write_text("id\tt\tv\na\t1,234\t5\nb\t2,500\t6\n")
    assert read_columns(tmp_path / "t.csv", "T", "3", ".").x.tolist() == [1234, 2500]
    assert read_columns(tmp_path / "t.csv", "t", "v", ",").x.tolist() == [1.234, 2.5]


@pytest.fixture
def fit(cli, tmp_path):
    def run(x, y, *options):
        np.savetxt(tmp_path / "d.csv", np.c_[x, y], delimiter=",")
        status, out, errors = cli("fit", tmp_path / "d.csv", "--json", *options)
        return status, json.loads(out) if out else errors

    return run


UNIT = np.linspace(-1, 1, 100)
NOISY = 1 - 2 * UNIT + 3 * UNIT**3 + np.random.default_rng(0).normal(0, 0.05, 100)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (2000, 20), (0, 1e-6), (1e6, 1e6)])
@pytest.mark.parametrize("method", ["batch", "auto", "abbmin"])
def test_gives_least_squares_in_the_users_units(fit, shift, scale, method):
    x = shift + scale * UNIT
    status, result = fit(x, 1e4 * NOISY, "--degree", 3, "--validation", 0, "--method", method)
    expected = np.polynomial.Polynomial.fit(x, 1e4 * NOISY, 3).convert().coef
    assert status == 0 and result["coefficients"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["stochastic", "minibatch", "incremental"])
def test_sampling_methods_come_close(fit, method):
    exact, sampled = (fit(UNIT, NOISY, "--degree", 3, "--method", m) for m in ("batch", method))
    assert sampled[0] == 0
    assert sampled[1]["coefficients"] == pytest.approx(exact[1]["coefficients"], abs=0.03)


def test_a_range_of_degrees_picks_by_validation_error(fit, tmp_path):
    _, result = fit(UNIT, NOISY, "--degree", "0-4", "--plot", tmp_path / "p.svg")
    assert (result["train_rows"], result["validation_rows"], len(result["fits"])) == (80, 20, 5)
    assert result["validation_mse"] == min(entry["validation_mse"] for entry in result["fits"])
    assert result["degree"] >= 3 and (tmp_path / "p.svg").exists()
    assert fit(UNIT, NOISY, "--degree", "0-4", "--seed", 1)[1] != result


def test_too_few_points_for_the_degree(fit):
    status, message = fit([1, 1, 2, 2, 2], [1, 2, 3, 4, 5], "--degree", 2)
    assert status == 2 and "3 different x" in message
