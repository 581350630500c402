"""Tables as people and programs save them: the right numbers and a full account, or a message."""

import datetime
import json
import random
import re

import numpy as np
import openpyxl
import pytest

from helpers import SHARED, needs_shared
from specgrad.errors import InputError
from specgrad.files.table import blocks, read_columns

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


@pytest.fixture
def read(tmp_path):
    def run(text, *arguments, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_columns(tmp_path / "t.csv", *arguments, **options)

    return run


XS = [i * i for i in range(1, 13)]  # they sum to 650, and the y to 1312


def table(head, row, foot=""):
    """Twelve rows of y = 1 + 2x, each made from the template ``row``."""
    rows = (row.format(i=i, k=i - 1, x=x, y=1 + 2 * x) for i, x in enumerate(XS, 1))
    return "\n".join(filter(None, [head, *rows, foot])) + "\n"


def skipped_lines(columns):
    return sorted(line for entry in columns.skipped for line in entry.lines)


SAVED = {
    "y first": (table("y,x", "{y},{x}"), []),
    "named among others": (table("id;Y (m);note;X [s];z", "{i};{y};a b;{x};7"), []),
    "y first, in longer names": (table("Y_value,X_value", "{y},{x}"), []),
    "a header one name short": (table("x y", "{i} {x} {y}"), []),
    "only y named": (table("y,t", "{y},{x}"), []),
    "R": (table('"","t","v"', '"{i}",{x},{y}'), []),
    "R, read and written again": (table('"","X","x","y"', '"{i}",{i},{x},{y}'), []),
    "R's write.table": (table('"t" "v"', '"{i}" {x} {y}'), []),
    "R's write.table with commas": (table('"x","y"', '"{i}",{x},{y}'), []),
    "R's write.table with tabs": (table("y\tx", "{i}\t{y}\t{x}"), []),
    "R's named rows": (table('"y" "x"', '"car no. {i}" {y} {x}'), []),
    "R's write.csv2": (table('"";"t";"v"', '"{i}";{x},0;{y},00'), []),
    "printed": (table("      x    y", "{k:<3} {x:3} {y:4}", "\n[12 rows x 2 columns]"), [15]),
    "pandas": (table(",t,v", "{k},{x},{y}"), []),
    "pandas, twice": (table(",Unnamed: 0,t,v", "{k},{k},{x},{y}"), []),
    "pandas without names": (table(",0,1", "{k},{x},{y}"), []),
    "a pandas series": (table(",v", "{x},{y}"), []),
    "a series without a name": (table(",0", "{x},{y}"), []),
    "NumPy": (table("# made today\n# y x", "{y:.18e} {x:.18e}"), [1]),
    "NumPy with commas": (table("# y,x", "{y},{x}"), []),
    "Fortran": (table("", "  {x}.0D+00\t {y}.0d0"), []),
    "Markdown": (table("| y | x |\n|---|--:|", "| {y} | {x} |"), []),
    "psql": (table(" x | y\n---+---", " {x} | {y}", "(12 rows)"), [15]),
    "ids with #": (table("id,x,y", "#{i},{x},{y}", "# the end"), [14]),
    "ids with # and a total": (table("#,t,v", "#{i},{x},{y}", "Total,650,1312"), [14]),
    "some ids with #": (table("id,x,y", "A{i},{x},{y}").replace("A1", "#1"), []),
    "a row commented out": (table("id,x,y", "r{i},{x},{y}").replace("r3", "#r0,1,9\nr3"), [4]),
    "numbers commented out": (table("x,y,z\n#0,9,9", "{x},{y},0", "#5,5,5"), [2, 15]),
    "a preamble": (table("Model,T-800\nRange,0,10\nPoints,12\n\nt,v", "{x},{y}"), [1, 2, 3]),
    "a preamble like data": (table("Scope\n1024,2\ny,x", "{y},{x}"), [1, 2]),
    "units": (table("y,x\nV,s", "{y},{x}"), [2]),
    "units in brackets": (table("Log\nt\tv\n[1/s]\t[-]", "{x}\t{y}"), [1, 3]),
    "units in the names": (table("y (V)  x (s)", "{y} {x}"), []),
    "a title and no header": (table("Run 7 of 2024", "{x} {y}"), [1]),
    "names with numbers": (table("Sensor 1   Sensor 2", "{x} {y}"), []),
    "a header again": (table("x,y", "{x},{y}").replace("\n9,", "\nx,y\n9,"), [4]),
    "a total": (table("name,x,y", "r{i},{x},{y}", "Total,650,1312"), [14]),
    "a rounded total": (table("name,x,y", "r{i},{x},{y}", "TOTAL:,651,1311"), [14]),
    "a total of y": (table("x,y", "{x},{y}", "Total,1312"), [14]),
    "a total in its own column": (table("x y", "{x} {y}", "Sum 650 1312"), [14]),
    "a total on the right": (table("x,y,note", "{x},{y},", "650,1312,total"), [14]),
    "a total on top": (table("name,x,y\nTotal,650,1312", "r{i},{x},{y}"), [2]),
    "a total by ids": (table("id,x,y", "{i},{x},{y}", "Total,650,1312"), [14]),
    "a bare total": (table("x,y", "{x},{y}", "650,1312"), [14]),
    "a total in Finnish": (table("n,x,y", "r{i},{x},{y}", "Yhteensä,650,1312"), [14]),
    "a total and a mean in Polish": (
        table("n,x,y", "r{i},{x},{y}", "Razem,650,1312\nŚrednia,54.17,109.3"),
        [14, 15],
    ),
    "the world on top": (table("n,x,y\nWorld,650,1312", "r{i},{x},{y}"), [2]),
    "a total beside a mean": (table("n,x,y", "r{i},{x},{y}", "Total (n=12),54.2,1312"), [14]),
    "a bare mean": (table("n,x,y", "r{i},{x},{y}", ",54.17,109.3"), [14]),
    "statistics": (
        table("n;x;y", "r{i};{x};{y}", "\nMax;144;289\nMittelwert;54,2;109,3\nStd. dev.;48,1;96,3"),
        [15, 16, 17],
    ),
    "subtotals": (
        table("n,x,y", "r{i},{x},{y}", "B total,636,1281\nGrand Total,650,1312").replace(
            "r4,", "A total,14,31\nr4,"
        ),
        [5, 15, 16],
    ),
    "Max is a name": (
        table("n,x,y", "r{i},{x},{y}").replace("r11", "Max").replace("r12", "SD"),
        [],
    ),
    "Total is a firm": (table("n,x,y", "r{i},{x},{y}").replace("r5", "Total"), []),
    "every row is a mean": (table("of,x,y", "mean,{x},{y}"), []),
    "a footer": (table("x,y", "{x},{y}", "\nSource: a survey, 2024\nEnd"), [15, 16]),
    "missing values": (
        table("n,x,y\na,NA,NA\nb,1,", "r{i},{x},{y}", "c,#DIV/0!,2\nd,nan,?\ne,3"),
        [2, 3, 16, 17, 18],
    ),
    "missing values on top": (table("-,-\n#N/A,1", "{x},{y}"), [1, 2]),
    "a blank among aligned cells": (table("  x    y    z\n  5         7", "{x:3} {y:4}    0"), [2]),
    "a blank that does no harm": (
        table("  z    x    y", "  0  {x:3} {y:4}").replace("  0    4", "       4"),
        [],
    ),
    "a blank that may be anywhere": (table("x y z\n5 7", "{x} {y} 0"), [2]),
    "an empty cell between blanks": (table("x z y", "{x} 0 {y}").replace("4 0 9", "4  9"), []),
    "a mark for each column": (table("x;y", "{x}.0;{y},0"), []),
    "a mark for each, and blanks": (table("", "{x},0 {y}.0"), []),
    "decimal commas and blanks": (table("x y", "{x},0 {y},0"), []),
    "quoted commas": (table("x,y", '{x}.00, "{y},00"'), []),
    "money and shares": (table("t,v", '{x}%,"${y}.00"'), []),
    "a remark of two lines": (table("x,y,note", "{x},{y},").replace("4,9,", '4,9,"a\n1,2"'), [4]),
    "dates beside two numbers": (table("day,t,v", "2024-03-{i:02},{x},{y}"), []),
}


@pytest.mark.parametrize("block", [2**20, 30])
@pytest.mark.parametrize("name", SAVED)
def test_finds_the_data_and_accounts_for_the_rest(read, monkeypatch, name, block):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block)
    text, skipped = SAVED[name]
    columns = read(text)
    assert (columns.x.tolist(), columns.y.tolist()) == (XS, [1 + 2 * x for x in XS])
    assert skipped_lines(columns) == skipped


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n3,abc\n", "line 3: 'abc' is not a number"),
        ("x,y\n1,2\nabc,4\n", "line 3: 'abc' is not a number"),
        ("1,abc\n3,4\n5,6", "line 1: 'abc'.*--header"),
        ("x,y\n1,2\nfoo,bar\n5,6\n7,8", "line 3: 'foo'"),
        ("x,y\n1 kg,2 kg\n5,6\n7,8", "line 2: '1 kg'"),
        ("x,y\n(9.5),(8)\n(1/2),(3)\n5,6\n7,8", "line 2: '.9.5.' is not a number"),
        ("a,b\n1,2\n3,4\n\nc,d\n5,6\n7,8", "line 5.*--skip"),
        ("x,y\n1,2\n3,inf\n", "line 3"),
        ("x,y\n1,2\n3,1e999\n", "line 3.*too large"),
        ("x,y\n1,2\n3,1.2.3.4\n", "line 3"),
        ("x,y\n1,5,2,5\n", "line 2.*decimal commas"),
        ("x,y\n1.5,2,5\n2.5,3,5\n3.5,4\n", "line 2.*decimal commas"),
        ("x,y\n1,2,5\n2,3,5\n", "line 2.*decimal commas"),
        ("x,y\n1,2\n2,3\n3,4,5\n", "line 4.*decimal commas"),
        ("x\ty\n1,234\t5\n2,500\t6\n", "line 2.*--decimal"),
        ("x;y\n1.234;5\n2.500;6\n", "line 2.*--decimal"),
        ("x\ty\n1.5\t1,250\n2.5\t2,500\n", "line 2.*--decimal"),
        ("x;y\n1,5;2\n2.5;3\n", "line 3.*decimal mark"),
        ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "line 3: a quote is left open"),
        ("a,b,c\n1,2,3\n", "--x and --y"),
        ("x,y,z\n1,,3\n2,,4\n", "no row has values"),
        ("just words\n", "no row with two numbers"),
        ("", "no row with two numbers"),
        ("day,y\n01/02/2024,1\n02/02/2024,2\n", "line 2.*--dates"),
        ("day,y\n13/02/2024,1\n02/14/2024,2\n", "line 3.*not a date"),
        ("day,y\n2023-02-28,1\n2023-02-29,2\n", "line 3.*not a date"),
        (table("0,1", "{x},{y}0"), "line 1.*--header or --no-header"),
        (table("name,2023,2024", "r{i},{x},{y}"), "line 1.*--header or --no-header"),
        (table("2010,2020", "{x},{y}"), "line 1.*--header or --no-header"),
        (table('"20","10"', "{x},{y}"), "line 1.*--header or --no-header"),
        (table("12 2", "{x} {y}"), "line 1.*--header or --no-header"),
        (table("name,x,y", "r{i},{x},5,{y}.0"), "line 2.*decimal commas"),
        (table("x,y,note", "{x}.0,{y},5,ok"), "line 2.*decimal commas"),
        (table("x,y", "{x},{y}", "150,-9999"), "line 14.*--missing=-9999"),
    ],
    ids=lambda value: value[:30],
)
def test_names_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    marks = "id\tt\tv\na\t1,234\t5\nb\t2,500\t6\n"
    assert read(marks, "T", "3", ".").x.tolist() == [1234, 2500]
    assert read(marks, "t", "v", ",").x.tolist() == [1.234, 2.5]
    assert read(marks, None, "t", ",").x.tolist() == [5, 6]
    days = "day,y\n01/02/2024,1\n01/03/2024,2\n"
    assert [read(days, dates=order).x[1] for order in ("dmy", "mdy")] == [29, 1]
    numbered = table("0,1", "{x},{y}0")
    assert [len(read(numbered, header=flag).x) for flag in (True, False)] == [12, 13]
    assert read(numbered, "1", "0", header=True).y.tolist() == XS
    filled = table("x,y", "{x},{y}", "150,-9999.0\n151,-9999")
    assert [len(read(filled, missing=[mark]).x) for mark in ("-9999", "")] == [12, 14]
    assert skipped_lines(read("x,y\n1,2\n2,BDL\n3,4", missing=["BDL"])) == [3]
    assert read("a,b\n1,2\n3,4\n\nc,d\n5,6\n7,8", skip=3).x.tolist() == [5, 7]


@pytest.mark.parametrize("curve", [lambda x: 1 + 2 * x, np.exp, np.cos, lambda x: 1 + x**3])
@pytest.mark.parametrize("step", [0.1, 1])
def test_a_first_row_0_1_that_lies_on_the_curve_is_data(read, curve, step):
    columns = read("".join(f"{x:g},{curve(x):g}\n" for x in step * np.arange(20)))
    assert len(columns.x) == 20 and "--header" in columns.describe()


MOMENTS = [datetime.datetime(2023, 12, 30) + datetime.timedelta(hours=137 * i) for i in range(14)]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%d %B %Y"),
        *('"%b %d, %Y"', "%Y-%m", "%b %Y", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f"),
        *("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%Y-%m-%d,%H:%M"),
    ],
)
def test_dates_are_days_since_the_earliest(read, form):
    cells = [moment.strftime(form) for moment in reversed(MOMENTS)]
    moments = [datetime.datetime.strptime(cell, form) for cell in cells]
    header = ",v,day" + ",time" * (",%" in form)
    columns = read("\n".join([header, *(f"{i},{2 * i},{cell}" for i, cell in enumerate(cells))]))
    days = [(moment - moments[-1]) / datetime.timedelta(1) for moment in moments]
    assert columns.x.tolist() == pytest.approx(days) and columns.y[1] == 2
    assert f"days since {moments[-1]:%Y-%m-%d}" in columns.describe()


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("t v\n2024-03-01 06:00 1\n2024-03-02 18:00 2", [0, 1.5]),
        ("t,v\n2024-03-31 00:00+01:00,1\n2024-03-31 07:00+02:00,2", [0, 0.25]),
        ("t,v\n31.03.2024 00:00 -0130,1\n31.03.2024 07:30 UTC,2", [0, 0.25]),
        ("t;v\n23:59:58,5;1\n23:59:59;2\n00:00:01;3", [86398.5, 86399, 86401]),
    ],
)
def test_times_and_zones(read, text, x):
    assert read(text).x.tolist() == pytest.approx(x)


def test_eight_digits_are_dates_if_all_of_them_are(read):
    text = "day,v\n20240228,1\n20240229,2\n20240301,3\n"
    assert read(text).x.tolist() == [0, 1, 2] and "2024-02-28" in read(text).describe()
    assert read(text, dates="no").x[2] == read(text + "20240230,4").x[2] == 20240301


def test_six_digits_are_months_and_other_parts_of_a_year_are_in_doubt(read):
    def series(*xs):
        return read("t,v\n" + "".join(f"{x},{i}\n" for i, x in enumerate(xs)))

    months = series(202211, 202212, 202301, 202302)
    assert months.x.tolist() == [0, 30, 61, 92] and "--dates no" in months.describe()
    for xs in ([20223, 20224, 20231], [202251, 202252, 202301], [2022364, 2022365, 2023001]):
        assert series(*xs).x.tolist() == xs and "it jumps" in series(*xs).describe()
    for xs in ([202301, 202302, 202303], [190001, 200001, 210001], [190000, 195075, 200000]):
        assert series(*xs).x.tolist() == xs and not series(*xs).notes


@pytest.mark.parametrize("mark", ",;\t")
@pytest.mark.parametrize("years", [(2000, 2001), (2020, 2010), (1990, 2000, 2015)])
def test_years_in_the_first_row_are_in_doubt_however_well_they_fit(read, mark, years):
    rows = [["Source", "WDI"], [], ["Updated", "2020-01-25"], [], ["Name", "Code", *years]]
    rows += [["Land", "L", *(300 * i + year for year in years)] for i in range(-5, 6) if i]
    text = "".join("".join(f'"{cell}"{mark}' for cell in row) + "\n" for row in rows)
    with pytest.raises(InputError, match=r"line 5.*--skip 4 with --header"):
        read(text, "3", "4")
    for skip in (0, 4):
        assert len(read(text, *map(str, years[:2]), skip=skip, header=True).x) == 10
    assert len(read(text, "3", "4", skip=4, header=False).x) == 11
    assert len(read("2000,2001\n2001,2500\n2002,1700").x) == 3


def test_further_columns_keep_to_the_rows_of_x_and_y(read):
    text = table("n;err;t;v\na;;1;2", "r{i};0,{i};{x};{y}", "Total;9;650;1312")
    columns = read(text, more=["err"])
    assert columns.x.tolist() == XS and skipped_lines(columns) == [2, 15]
    assert columns.more[0].tolist() == [float(f"0.{i}") for i in range(1, 13)]
    with pytest.raises(InputError, match="column 4 is chosen twice"):
        read(text, "t", "v", more=["4"])


@pytest.mark.parametrize("curve", [np.sin, np.exp, np.sqrt, np.zeros_like, lambda x: 1e3 / (1 + x)])
def test_plain_measurements_lose_no_row(read, curve):
    rng = np.random.default_rng(0)
    for count in (5, 8, 30, 100):
        for x in (np.arange(count), rng.permutation(count), rng.uniform(0, count, count)):
            y = curve(10 * x / count) + rng.normal(size=count)
            columns = read("".join(f"{a:.3g},{b:.0f}\n" for a, b in zip(x, y, strict=True)))
            assert len(columns.x) == count


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes, and no table"])
    data, other = book.create_sheet("Data"), book.create_sheet("Other")
    for row in (["A title\nof two lines"], [], [None, "when", "mass"]):
        data.append(row)
    for i, moment in enumerate(MOMENTS):
        data.append([None, moment, "#N/A" if i == 2 else 1.125 + i])
        other.append([f"{i},5", 1.125 + i])
    data.append([None, "Total", 99])
    book.save(path := tmp_path / "a.xlsx")
    columns, kept = read_columns(path), np.delete(np.arange(14), 2)
    assert columns.x == pytest.approx(137 / 24 * kept) and columns.y.tolist() == list(1.125 + kept)
    assert skipped_lines(columns) == [1, 6, 18] and "'Data'; --sheet" in columns.describe()
    for sheet in ("other", "3"):
        columns = read_columns(path, sheet=sheet)
        assert (columns.x[1], columns.y[1]) == (1.5, 2.125)
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_columns(path, sheet="Date")
    other["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="XFD1048576"):
        read_columns(path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="no workbook"):
        read_columns(path)


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("nist/*.dat")), ids=lambda path: path.stem)
def test_nists_files_with_their_sixty_lines_of_preamble(path):
    expected = np.loadtxt(path, skiprows=60)
    columns = read_columns(path, "x" if expected.shape[1] == 2 else "x1")
    np.testing.assert_array_equal(np.c_[columns.y, columns.x], expected[:, :2])


def test_a_damaged_table_gets_a_message_or_an_account_of_every_line(read):
    rng, read_whole = random.Random(0), 0
    for text, _ in [*SAVED.values()] * 4:
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice([*'\n\t ,;.#"-:e0%', "", "NA"]) + text[at + 1 :]
        try:
            columns = read(text)
        except InputError:
            continue
        filled = sum(bool(re.search(r"\w", line)) for line in text.split("\n"))
        assert len(columns.x) + sum(entry.count for entry in columns.skipped) >= filled - 1, text
        read_whole += 1
    assert read_whole > 50


def test_the_command_says_what_it_read(cli, tmp_path):
    (tmp_path / "t.csv").write_text(table("A log\nn,y,x\na,,3", "r{i},{y},{x}", "Total,1312,650"))
    account = (
        "Read 12 rows: x is column 3 ('x'); y is column 2 ('y').\n"
        "Skipped 1 row (line 1): above the table.\n"
        "Skipped 1 row (line 3): a value is missing.\n"
        "Skipped 1 row (line 16): a summary, 'Total'.\n"
    )
    assert cli("fit", tmp_path / "t.csv", "--degree", 1)[1].startswith(account)
    status, out, errors = cli("fit", tmp_path / "t.csv", "--degree", 1, "--json")
    result = json.loads(out)
    assert (status, errors, result["coefficients"]) == (0, account, pytest.approx([1, 2]))
    assert result["read"]["x"] == {"column": 3, "name": "x", "unit": ""}
    assert result["read"]["skipped"][1] == {
        "reason": "a value is missing",
        "count": 1,
        "lines": [3],
    }


@pytest.mark.parametrize(
    "first", [lambda k: f"2001-{k + 1:02}", lambda k: 1958 + k, lambda k: f"{k + 0.5}"]
)
@pytest.mark.parametrize("mark", [",", " ", "\t"])
def test_a_header_that_lacks_a_name_never_shifts_a_column(tmp_path, first, mark):
    rows = [("When", "Time", "Level", "Trend")]
    rows += [(first(k), k / 4, 50 + k, 40 - k, 0.1) for k in range(12)]
    (path := tmp_path / "t.txt").write_text("\n".join(mark.join(map(str, row)) for row in rows))
    try:
        assert read_columns(path, "Time", "Level").y.tolist() == list(range(50, 62))
    except InputError as refusal:
        assert re.search("header.* has 4", str(refusal).removeprefix(str(path)))


@pytest.mark.parametrize("header", ["Time Level", "The Time and Level"])
def test_a_header_that_does_not_fit_is_named_as_the_cause(read, header):
    text = table(header, "{i}.5 {x} {y}")
    with pytest.raises(InputError, match=f"header above has {len(header.split())} names for 3"):
        read(text, "Time", "Level")
    assert read(text, "2", "3").x.tolist() == XS


@pytest.mark.parametrize("above", [[], ['"Source","Indicators"', ""], ["A title"]])
def test_columns_can_be_chosen_by_their_year(tmp_path, above):
    rows = ["Name,2000,2001", *(f"{c},{5000 * i},{i}" for i, c in enumerate("ABCDEFGHIJ", 1))]
    (tmp_path / "t.csv").write_text("\n".join([*above, *rows]))
    assert read_columns(tmp_path / "t.csv", "2000", "2001").y.tolist() == list(range(1, 11))
