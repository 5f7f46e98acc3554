"""The number in a program's output: all of it, or an error."""

import math

import numpy as np
import pytest

from cedagp_jax.programs.output import ValueRule, compile_pattern


def read(folder, output, pattern):
    (folder / "stdout.txt").write_bytes(output.encode())
    return ValueRule(pattern=pattern and compile_pattern("value_pattern", pattern)).read(folder)


@pytest.mark.parametrize(
    ("output", "pattern", "value"),
    [
        ("loss = 9.24e-33", r"loss = ([-0-9.]+)", 9.24e-33),
        ("loss = 9.24E+33 J", r"loss = ([0-9.E]+)", 9.24e33),
        ("loss = 9.24D-03", r"loss = ([-+0-9.eE]+)", 9.24e-3),
        ("loss = 0.924-100", r"loss = ([0-9.]+)", 0.924e-100),
        ("loss = 9.24", r"loss = (\d+)", 9.24),
        ("loss = -9.24", r"loss.*?([0-9.]+)", -9.24),
        ("loss = −9.24", r"loss.*?([0-9.]+)", -9.24),
        ("loss = -9.24", r"loss = -?([0-9.]+)", -9.24),
        ("loss = -19.24", r"loss.*(\d\.\d+)", -19.24),
        ("loss = 9.24e-33", r"([0-9.]+)$", 9.24e-33),
        ("loss = .5", r"(\d+)", 0.5),
        # The last value counts, even where the pattern would take only an earlier one.
        ("loss = 3.5\nloss = -0.5\n", r"loss = ([0-9.]+)", -0.5),
        ("1: loss 3.5 J\n2: loss 1e-05 J\n", r"^\d+: loss (\d+\.\d+) J", 1e-5),
        ("loss = 3.5\nloss = NaN\n", r"loss = ([-0-9.]+)", math.nan),
        # What only stands beside a number is no part of it.
        ("f = 3.5 J\nf = 9 s\n", r"f = (\S+) J", 3.5),
        ("f1 = 3.5\nf2 = -9\n", r"f1 = (\S+)", 3.5),
        ("energy = 3.5eV", r"= ([0-9.]+)", 3.5),
        ("energy.....35", r"energy\.+(\d+)", 35),
        ("cost-3.5", r"cost-(\S+)", 3.5),
        ("gain = -3.5", r"gain = -(\S+)", 3.5),
        ("7,35", r",(\S+)$", 35),
        ("35,7", r"^([^,]+)", 35),
        ("f = 3.5,0.25", r"f = ([0-9.]+)", 3.5),
        ("f = 35, done", r"f = ([0-9.]+)", 35),
        (" 3.500-2.000", r"^(.{6})", 3.5),
        # Terminals.
        ("\x1b[1;32m3.5\x1b[0m\n\x1b[?25h", None, 3.5),
        ("\x1b]0;job\x07\x1b[1mf\x1b(B\x1b[m = \x1b[31m-3.5\x1b[0m", r"^f = (\S+)", -3.5),
        ("f = \x1b[32m3.5\x1b[0m", r"\x1b\[32m([0-9.]+)", 3.5),
        ("f = 9\rf = 3.5\r\x1b[K", r"^f = (.*)$", 3.5),
        ("10%\r99%\r3.5\r\r\n", None, 3.5),
    ],
)
def test_the_whole_number_is_read(tmp_path, output, pattern, value):
    np.testing.assert_equal(read(tmp_path, output, pattern), value)


@pytest.mark.parametrize("number", ["9,24", "1,234.5", "1'234", "9,2e-3", "9.2×10^-3", "9.2*^-3"])
def test_a_doubtful_number_is_shown_beside_the_pattern(tmp_path, number):
    with pytest.raises(ValueError) as raised:
        read(tmp_path, f"done, loss = {number}", "done, loss = ([0-9.]{1,9})")
    assert "loss = ([0-9.]{1,9})" in str(raised.value) and repr(number) in str(raised.value)


def test_a_dash_that_may_be_a_hyphen_is_not_guessed_at(tmp_path):
    with pytest.raises(ValueError, match="may be only part of 's-3.5'"):
        read(tmp_path, "loss-3.5", r"([0-9.]+)")
