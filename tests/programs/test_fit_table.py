"""[fit] in a problem file: two tables become residuals, or a message that names the cause."""

import csv

import numpy as np
import pytest
from support import ROOT

from cedagp_jax import limits, read_history
from cedagp_jax.cli import main
from cedagp_jax.problems import KINETICS
from cedagp_jax.programs.problem_file import read_problem
from cedagp_jax.records.trials import Trial
from cedagp_jax.scheduling.scheduler import Scheduler

OPENING = """command = ["cp", "{here}/out.txt", "{a}{b}"]
max_evals = 1
"""
VARIABLES = "[variables]\na = { bounds = [0, 1] }\nb = { bounds = [0, 1] }\n"
MEASURED = "t,débit,z\n0,1.5,10\n0.5,2.25,\n1,3,30\n"
SIMULATED = "t,débit,z\n0,1,11\n0.5,2,22\n1,4,33\n"
RESIDUALS = [-0.5, -0.25, 1, 1, 3]


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())


def problem_file(folder, fit='keys = "t"', measured=MEASURED, opening=OPENING):
    write(folder / "data.csv", measured)
    table = f'[fit]\nmeasured = "data.csv"\nsimulated = "out.txt"\n{fit}\n'
    write(folder / "fit.toml", opening + VARIABLES + table)
    return folder / "fit.toml"


@pytest.fixture
def compare(tmp_path):
    def evaluation(measured=MEASURED, simulated=SIMULATED, fit='keys = "t"'):
        comparison = read_problem(problem_file(tmp_path, fit, measured), {}).fit
        write(tmp_path / "out.txt", simulated)
        return comparison.answer(Trial(1, np.zeros(2)), tmp_path, [])

    return evaluation


def aligned(text):
    rows = [[cell or "NA" for cell in line.split(",")] for line in text.splitlines()]
    return "\n".join("".join(f"{cell:>9}" for cell in row) for row in rows)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "titles and blanks": lambda text: f"Flow against t\nRun 3, t, March\n,,\n{text}\n,,\n\n",
    "units": lambda text: text.replace("z\n", "z\ns,l/s,m\n"),
    "case": lambda text: text.upper().replace("DÉBIT", " Débit "),
    "fortran": lambda text: text.replace("0.5", "5.0D-01").replace("\n1,", "\n0.1+001,"),
    "savetxt": lambda text: f"# {text}# the end\n",
    "aligned": lambda text: f"# made at t = 0\n#{aligned(text)}\n# the end\n",
    "ruled": lambda text: aligned(text).replace("z\n", "z\n  -----  ----- -----\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_both_tables_are_read_however_they_were_saved(compare, form):
    assert compare(measured=SAVED[form](MEASURED)).residuals.tolist() == RESIDUALS
    assert compare(simulated=SAVED[form](SIMULATED)).residuals.tolist() == RESIDUALS


@pytest.mark.parametrize(
    "simulated",
    [
        "z,extra,débit,t\n33,7,4,1\nnan,7,9,0.75\n22,7,2,0.5\n11,7,1,0\n",
        "t,débit,z\n1e-17,1,11\n0.49,7,7\n0.4999999,2,22\n1.001,4,33\n",
        SIMULATED + "1,4,33\n",
        "t = 0.1\n" * 300 + aligned(SIMULATED) + "\nmisfit = 3\ndone\n",
    ],
    ids=["more rows in another order", "rounded keys", "a repeated row", "within a log"],
)
def test_rows_are_matched_by_their_keys(compare, simulated):
    assert compare(simulated=simulated).residuals.tolist() == RESIDUALS


def test_replicates_text_keys_and_other_names(compare):
    measured = "run,t,y,note\nB,1,5,\nA,1,1,odd\nA,1,2,\nA,2,NA,\n,,,the end\n"
    simulated = "run  time (s)  Y out\nA 1 10\nB 1 20\nC 1 30\n"
    fit = 'keys = { run = "run", t = "time (s)" }\ncolumns = { y = "y out" }'
    assert compare(measured, simulated, fit).residuals.tolist() == [15, 9, 8]


def test_without_keys_rows_go_by_order(compare):
    assert compare("y\n1\nNA\n3\n", "y\n2\n0\n5\ndone\n", "").residuals.tolist() == [1, 2]
    assert compare(fit='columns = ["débit", "z"]').residuals.tolist() == RESIDUALS
    assert compare(fit='columns = "z"\nkeys = []').residuals.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("fit", "residuals"),
    [
        ("weights = { Y = 2 }\ncolumns = ['y', 'z']", [2, 4, 1, 2]),
        ("weights = 's'", [0.5, 8, 0.5, 8]),
        ("sigma = { y = 's', z = 0.1 }", [2, 0.5, 10, 20]),
        ("weights = { y = 'w' }\ncolumns = 'y'", [6]),
    ],
)
def test_a_weight_multiplies_the_residual(compare, fit, residuals):
    measured, simulated = "t,y,z,s,w\n1,0,0,0.5,0\n2,0,0,4,3\n", "t,y,z\n1,1,1\n2,2,2\n"
    assert compare(measured, simulated, f"keys = 't'\n{fit}").residuals.tolist() == residuals


@pytest.mark.parametrize(
    ("simulated", "complaint"),
    [
        ("", "out.txt holds no table"),
        ("t,débit,z\n", "no rows of numbers"),
        ("time,débit,z\n0,1,2\n", "no column named 't'; its columns: 'time'"),
        ("t,y\n0,1\n", "no column named 'débit'"),
        (SIMULATED.replace("0.5,", "0.51,"), r"no row for t = 0.5 \(line 3 of the measurements"),
        (SIMULATED.replace("0.5,2,22", "0.5,2,2,2"), "no row for t = 0.5"),
        (SIMULATED + "1,5,33\n", "no single row for t = 1.0 .* lines 4 and 5"),
        (SIMULATED.replace("0.5,", "0.499,0,0\n0.502,"), "no single row for t = 0.5"),
        (SIMULATED.replace("33", "****"), r"line 4, column z: '\*+' is not a number"),
    ],
)
def test_a_table_that_cannot_be_compared_names_the_cause(compare, simulated, complaint):
    with pytest.raises(ValueError, match=complaint):
        compare(simulated=simulated)


def test_a_column_with_a_weight_of_its_own_is_never_left_out(compare):
    with pytest.raises(ValueError, match="out.txt has no column named 'z'"):
        compare(simulated="t,débit\n0,1\n0.5,2\n1,4\n", fit="keys = 't'\nweights = { z = 2 }")


def test_rows_that_may_be_misaligned_are_never_compared(compare):
    with pytest.raises(ValueError, match="has 4 rows and the measurements 3"):
        compare(simulated=SIMULATED + "2,5,44\n", fit="keys = []")
    with pytest.raises(ValueError, match="t is '1' in out.txt, not 0.0, at row 1"):
        compare(simulated="t,z\n1,3\n0.5,2\n0,1\n", fit="columns = 'z'")
    with pytest.raises(ValueError, match="run is 'A' in out.txt, not 'B'"):
        compare("run,t,y\nA,1,1\nB,1,2\n", "run,t,y\nA,1,1\n")
    with pytest.raises(ValueError, match="no row for t = 2001"):
        compare("t,y\n2000,1\n2001,2\n", "t,y\n2000,1\n2002,1\n")


def test_nan_is_a_failure_only_where_it_is_compared(compare):
    assert compare(simulated=SIMULATED.replace("22", "NaN")).residuals.tolist() == RESIDUALS
    assert "z was nan at t = 1.0" in compare(simulated=SIMULATED.replace("33", "NaN")).failure


@pytest.mark.parametrize(
    ("fit", "measured", "complaint"),
    [
        ("key = 't'", MEASURED, "did you mean 'keys'"),
        ("", MEASURED, "needs keys or columns"),
        ("keys = 3", MEASURED, "keys of .fit. must look like"),
        ("keys = 'time'", MEASURED, "no column named 'time'"),
        ("keys = 't'\ncolumns = ['t']", MEASURED, "only one of key, compared and weight"),
        ("keys = 't'\nweights = -1", MEASURED, "must be a positive number"),
        ("keys = 't'\nweights = 1\nsigma = 1", MEASURED, "not both"),
        ("keys = 't'\nweights = { y = 2 }", MEASURED, "no column named 'y'"),
        ("columns = 'débit'\nweights = { z = 2 }", MEASURED, "has a weight, but is not compared"),
        ("keys = 't'\nweights = 'z'", MEASURED, "line 3, column z: .* needs a weight"),
        ("keys = 't'\nsigma = 's'", "t,y,s\n1,2,0\n", "needs a positive sigma, not 0"),
        ("keys = 't'", "t,y\n1,2\n2,<0.1\n", "line 3, column y: '<0.1' is not a number"),
        ("keys = 't'", "t,y\n1,2\n2,inf\n", "line 3, column y: 'inf' is not finite"),
        ("keys = 't'", "t,y\n1,2\n,3\n", "line 3, column t: .* needs its key"),
        ("keys = 't'", "t,y\n1,2\n2,2\n3o,3\n", "line 4, column t: '3o' is not a number"),
        ("keys = 't'", "t,y\n1,2,5\n", "decimal commas"),
        ("keys = 't'", "t;y\n1;1.250\n", "could be 1.25 or 1250"),
        ("keys = 't'", "t,y,y\n1,2,3\n", "more than one column named 'y'"),
        ("keys = 't'", "t,y\n1,\n", "no column of numbers"),
        ("keys = 't'", "t y z\n1 2 3\n2   4\n", "line 3: 2 cells under 3"),
    ],
)
def test_bad_measurements_are_refused_before_anything_runs(tmp_path, fit, measured, complaint):
    with pytest.raises(ValueError, match=complaint):
        read_problem(problem_file(tmp_path, fit, measured), {})


def test_other_keys_that_do_not_go_with_a_fit(tmp_path, monkeypatch):
    for key, complaint in [("value_file", "no place beside"), ("method", "not support residuals")]:
        with pytest.raises(ValueError, match=complaint):
            read_problem(problem_file(tmp_path), {key: "eda"})
    with pytest.raises(ValueError, match="in the program's working folder"):
        read_problem(problem_file(tmp_path), {"fit": {"measured": "data.csv", "simulated": "../x"}})
    monkeypatch.setattr(limits, "MAX_RESIDUALS", 1)
    with pytest.raises(ValueError, match="too many residuals: 2"):
        read_problem(problem_file(tmp_path, "columns = 'z'"), {})


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_a_run_keeps_to_its_columns_and_its_measurements(tmp_path, capsys, monkeypatch):
    def with_errors(search, reason):
        found = result(search, reason)
        found.update(standard_errors=[0.125, np.nan], caveats=["", "not identified"])
        return found

    def run(*flags, measured="t,=y,z\n0,1,5\n1,2,6\n"):
        command = '["sh", "-c", "cp \'{here}/out.txt\' .", "{a}", "{b}"]'
        opening = f"command = {command}\nmax_evals = 1\nbatch_size = 3\n"
        path = problem_file(tmp_path, "keys = 't'\nweights = 2", measured, opening)
        return main(["optimize", str(path), "--quiet", *flags]), *capsys.readouterr()

    result, output = Scheduler.result, tmp_path / "fit.run"
    monkeypatch.setattr(Scheduler, "result", with_errors)
    write(tmp_path / "out.txt", "t,=y\n0,1.5\n1,1\n")
    code, out, err = run()
    assert code == 0 and "not compared: z" in err and "squares: 5.0" in out
    assert " ± 0.12\n  b = " in out and " (not identified)\n" in out
    fit = [["0.0", "'=y", "1.0", "1.5", "1.0"], ["1.0", "'=y", "2.0", "1.0", "-2.0"]]
    assert rows(output / "fit.csv") == [["t", "column", "measured", "simulated", "residual"], *fit]
    parameters = [row[2:] for row in rows(output / "parameters.csv")]
    assert parameters[1:] == [["0.125", ""], ["", "not identified"]]

    write(tmp_path / "out.txt", "t,z\n0,5\n1,6\n")
    code, _, err = run("--max-evals", "2", measured="t;=y;z\r\n0;1,0;5\r\n1;2;6\r\n")
    assert code == 0 and "earlier tables shared ['=y']" in err
    assert rows(output / "fit.csv")[1:] == fit

    warm = {"warm_start": str(output / "checkpoint.jsonl")}
    problem = read_problem(tmp_path / "fit.toml", warm)
    assert problem.plan.given.residuals[0].tolist() == [1, -2] and problem.fit.columns == ["=y"]
    code, _, err = run(measured="t,=y,z\n0,1,5\n1,2.5,6\n")
    assert code == 2 and "the measurements or their weights have changed" in err
    with pytest.raises(ValueError, match="a fit to other measurements"):
        read_problem(tmp_path / "fit.toml", warm)


def test_the_example_gives_the_residuals_of_gas_oil(tmp_path):
    folder, output = ROOT / "examples" / "gas_oil", tmp_path / "run"
    flags = ["--max-evals", "2", "--quiet", "--output", str(output)]
    assert main(["optimize", str(folder / "fit.toml"), *flags]) == 0
    xs, ys, residuals = read_history(output / "checkpoint.jsonl", residuals=True)
    np.testing.assert_allclose(ys, [KINETICS["gas_oil"].fun(p) for p in xs], rtol=1e-6)
    assert residuals.shape == (2, 42) and len(rows(output / "fit.csv")) == 43


def test_a_minus_sign_may_touch_the_number_before_it(compare):
    rows = "".join(f"{t:8.3f}{y:13.6E}\n" for t, y in [(0, -1), (0.5, -2e-100), (1, 4)])
    assert "0.000-1.0" in rows
    found = compare("t,y\n0,1\n0.5,1\n1,1\n", f"  t   y\n{rows}")
    assert found.residuals.tolist() == [-2, -1, 3]


@pytest.mark.parametrize(
    ("measured", "cause"),
    [
        ("sample,t,y\nA,0,1\nB,1,2\n# C (spilled),3,600\n", "line 4: .* commented out"),
        ("sample,t,y\nA,0,1\n#B,1,2\n", "line 3: .* commented out"),
        ("sample;t;y\n1;0;1\n#2;1;2\n", "line 3: .* commented out"),
        ("sample,t,y\nA,0,1\n% B,1,2\n", "line 3: .* commented out"),
        ("sample t y\nA 0 1\n!B 1 2\n", "line 3: .* commented out"),
        ("t,y\n0,1\n1,2\nSource: our lab\n", "line 4: .* footer"),
        ("t,y\n0,1\n1,2\nData source: our lab,\n", "line 4: .* footer"),
        ("sample,t,y\nA,0,1\nB,1,2.5\nTotal,1,3.5\n", "line 4: .* total"),
        ("t,y\n0,1\n1,2\nMeasured in March\n", "line 4: .* footer"),
        ('"t" "y"\n"1" 0 1\n"2" 1 2\n', "write.table"),
        ('"t"\t"y"\n"1"\t0\t1\n"2"\t1\t2\n', "write.table"),
    ],
)
def test_rows_that_may_be_no_data_are_refused_by_their_cause(compare, measured, cause):
    with pytest.raises(ValueError, match=cause):
        compare(measured, fit='keys = "t"\ncolumns = "y"')


@pytest.mark.parametrize("labels", [("#1", "#2"), ("# 1", "blank"), ("#ff0000", "#00ff00")])
def test_a_label_may_start_with_a_hash(compare, labels):
    measured = "sample,t,y\n{},0,1\n{},1,2\n# the end,,\n".format(*labels)
    assert compare(measured, "t,y\n0,0\n1,0\n").residuals.tolist() == [-1, -2]


@pytest.mark.slow
def test_the_output_says_what_the_errors_rest_on(tmp_path, capsys):
    t = np.arange(12)
    data = 0.3 + 0.5 * t + 0.01 * np.random.default_rng(0).normal(size=12)
    measured = "t,y\n" + "".join(f"{a},{b}\n" for a, b in zip(t, data, strict=True))
    rows = 'for (t = 0; t < 12; t++) printf "%d,%.17g\\n", t, a + b * t > "out.txt"'
    write(tmp_path / "line", f'BEGIN {{ print "t,y" > "out.txt"; {rows} }}')
    opening = 'command = ["awk", "-va={a}", "-vb={b}", "-f", "{here}/line"]\nmax_evals = 15\n'
    for absolute, words in ("false", "rescaled"), ("true", "absolute:"):
        fit = f'keys = "t"\nsigma = 0.2\nabsolute_sigma = {absolute}'
        assert main(["optimize", str(path := problem_file(tmp_path, fit, measured, opening))]) == 0
        printed, weights = capsys.readouterr().out, np.full(12, 5)
        covariance = np.polyfit(
            t, data, 1, w=weights, cov="unscaled" if absolute == "true" else True
        )[1]
        ratio = np.polyfit(t, data, 1, w=weights, full=True)[1][0] / 10
        for shown in f"± {covariance[1, 1] ** 0.5:.2g}", words, f"freedom: {ratio:.3g}, with 10":
            assert shown in printed
    assert main(["report", str(path)]) == 0
    page = (tmp_path / "fit.run" / "report.html").read_text("utf-8")
    assert words in page and f"± {covariance[1, 1] ** 0.5:.2g}" in page
