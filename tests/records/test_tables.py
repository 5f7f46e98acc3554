"""CSV as spreadsheets save it, and as they open it."""

import csv

import numpy as np
import pytest

from cedagp_jax import limits, read_history
from cedagp_jax.records.numerals import read_number
from cedagp_jax.records.tables import write_history
from cedagp_jax.records.trials import Trial, Trials
from cedagp_jax.space.space import vector_space

NAMES = ["débit", "k"]
CLEAN = "débit,k,value\n0.5,1250.5,-0.001\n2.125,3,\n"
XS, YS = [[0.5, 1250.5], [2.125, 3]], [-0.001, np.nan]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301").encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "sep line": f"sep=;\r\n{GERMAN}".encode(),
    "thousands": GERMAN.replace("1250", "1.250").encode(),
    "quoted commas": 'débit,k,value\n"0,5","1 250,5","−1,0E-03"\n"2,125",3,#N/A\n'.encode(),
    "title and blanks": f"Runs, March; k\n\n,,\n{CLEAN}\n,,\n".encode(),
    "reordered": "VALUE ,note, K,Débit\n-1D-3,a,1250.5,0.5\nNaN,b,3,2.125\n".encode(),
}


def read(tmp_path, data, names=NAMES):
    (tmp_path / "old.csv").write_bytes(data)
    return read_history(tmp_path / "old.csv", names)


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_reads_the_same(tmp_path, form):
    xs, ys = read(tmp_path, SAVED[form])
    np.testing.assert_array_equal(xs, XS)
    np.testing.assert_array_equal(ys, YS)


def test_case_tells_apart_names_that_differ_in_nothing_else(tmp_path):
    assert read(tmp_path, b"T,t,value\n300,5,1\n", ["t", "T"])[0].tolist() == [[5, 300]]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "holds no table"),
        (b"PK\x03\x04", "workbook"),
        (b"a,value\n1,2\n", "no column named 'b'; its columns: 'a', 'value'"),
        (b"a,b,b,value\n1,2,3,4\n", "more than one column named 'b'"),
        (b"a,b,value\n1,2,3\n1,high,3\n", "line 3, column b: 'high' is not a number"),
        (b"a,b,value\n1,,3\n", "line 2, column b"),
        (b"a,b,value\n1,2,3\n1,NaN,3\n", "line 3, column b: .* finite number, not 'NaN'"),
        (b"a,b,value\n-inf,2,3\n", "line 2, column a: .* finite"),
        (b"a,b,value\n1e999,2,3\n", "line 2, column a: .* finite"),
        (b"a,b,value\n1,2,\n", "no numbers in its column 'value'"),
        (b"a,b,value\n1,2\n", "line 2: 2 cells"),
        (b"a,b,value\n1,5,2,3\n", "decimal commas"),
        (b"a;b;value\n1.250;2;3\n", "could be 1.25 or 1250"),
        (b'a,b,value,note\n1,2,3,"x\n4,5,6,y\n', "broken quoting"),
    ],
)
def test_what_cannot_be_read_names_the_cause(tmp_path, data, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path, data, ["a", "b"])


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="too large"):
        read_history(tmp_path / "huge.csv", NAMES)


def test_written_names_stay_text_and_read_back(tmp_path):
    names, history = ["=1+1", "-k", "@a", "1-2", 'x, "y"'], Trials(5)
    x = np.random.default_rng(0).normal(size=5)
    history.add(Trial(1, x).answered(-1 / 3))
    history.add(Trial(2, -x).failed("=boom"))
    write_history(tmp_path / "history.csv", history, vector_space(names))
    with (tmp_path / "history.csv").open(encoding="utf-8-sig") as file:
        header, _, failed = csv.reader(file)
    assert header[1:6] == ["'=1+1", "'-k", "'@a", "'1-2", 'x, "y"']
    assert failed[7] == "'=boom"
    xs, ys = read_history(tmp_path / "history.csv", names)
    np.testing.assert_array_equal(xs, [x, -x])
    np.testing.assert_array_equal(ys, [-1 / 3, np.nan])


@pytest.mark.parametrize(
    ("text", "number"),
    [
        (" 1.0D-3 ", 1e-3),
        ("-.5q+2", -50),
        ("0.1234-100", 0.1234e-100),
        ("7.", 7),
        ("-Infinity", -np.inf),
        ("2024-100", None),
        ("1_000", None),
        ("1,5", None),
        ("********", None),
    ],
)
def test_numbers_as_programs_print_them(text, number):
    assert read_number(text) == number


@pytest.mark.parametrize("separator", ",;\t")
def test_text_stays_text_whichever_separator_a_spreadsheet_expects(tmp_path, separator):
    names, history = ["oct4", "SEPT2", "true", "a;-b", "decay1"], Trials(5)
    for number, failure in enumerate(["a;=1+1;b", 'a\t@SUM(1)\n=2; "=3"', "x = 1"], start=1):
        history.add(Trial(number, np.ones(5)).failed(failure))
    history.add(Trial(4, np.ones(5)).answered(1.0))
    write_history(path := tmp_path / "history.csv", history, vector_space(names))
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip(' "') for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "-", "@")) or cell in names[:3]]
    assert read_history(path, names)[0].shape == (4, 5) and ",decay1," in path.read_text("utf-8")
