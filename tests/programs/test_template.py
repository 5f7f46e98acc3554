"""Templates and number formats, without a search."""

import codecs
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from cedagp_jax.programs.command import Variables
from cedagp_jax.programs.rounding import Rounding
from cedagp_jax.programs.template import Template
from cedagp_jax.space.problem import Problem
from cedagp_jax.space.space import read_vector, vector_space

VALUES = {"x": 0.25, "rate": -1e-05, "n": 3, "flow é": 2.5}


@pytest.fixture
def template(tmp_path):
    def make(content, form="{name}"):
        (path := tmp_path / "in").write_bytes(
            content if type(content) is bytes else content.encode()
        )
        return Template(path, "in", Variables(list(VALUES), ["n"]), Path("/my case"), form)

    return make


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{x}{n} {flow é} {here}/mesh", "0.253 2.5 /my case/mesh"),
        ("rate: {rate}", "rate: -1.0e-05"),
        ("{x:8.3f}|{x:<6.2f}|{x: .2f}|{n:03d}|{n:.1f}", "   0.250|0.25  | 0.25|003|3.0"),
        ("{rate:.2e} {rate:10.2D} {x:.3g}", "-1.00e-05  -1.00D-05 0.25"),
        ('{"a": {"x": {x}}, "b": {}}', '{"a": {"x": 0.25}, "b": {}}'),
        ("double v[2][2] = {{{x}, 1}, {0, {x}}};", "double v[2][2] = {{0.25, 1}, {0, 0.25}};"),
        (r"\frac{{{x}}}{2} \begin{{table}} {{x}}", r"\frac{0.25}{2} \begin{table} {x}"),
    ],
)
def test_fields_are_filled(template, text, filled):
    assert template(text).filled(VALUES).decode() == filled


@pytest.mark.parametrize(
    "text",
    [
        "for (;;) { go(); } int a[1][1] = {{0}}; }} {",
        'echo ${HOME} "${1:-a}" ${name%.*} {a,b} {1..3}; find -exec ls {} +',
        "inlet\n{\n    type fixedValue;\n}\nwall { type slip; } #{ code #};",
        "{\"x\": 1} {'rate': 2} p {color:red} {key: 1} [0-9]{2,3}",
    ],
)
def test_code_is_kept_without_a_word(template, text):
    made = template(text)
    assert (made.filled(VALUES).decode(), made.lookalikes) == (text, [])


@pytest.mark.parametrize(
    "text", ["${x}", "{ x }", "{2*rate}", "{x: 1}", "{rate.3f}", "{x:.3f)", "{flow e}", "{ Rate }"]
)
def test_what_may_be_a_field_gone_wrong_is_kept_and_pointed_out(template, text):
    made = template(f"a\rb\r\n{text}\n")
    assert made.filled(VALUES) == made.source
    assert made.lookalikes == [f"{text} in line 3 of in"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("\n{rates}", r"\{rates\} in line 2 of in names no variable \(did you mean 'rate'"),
        ("{y:.3f}", "names no variable"),
        ("{X:%.3f}", "names no variable"),
        (r"\begin{table}", r"write \{\{table\}\}, or choose other marks"),
        ("{x:%.3f}", "no number format"),
        ("{x:.1%}", "no number format"),
        ("{x:,.2f}", "no number format"),
        ("{x:.3}", "must end in f, e or g"),
        ("{x:d}", "needs integer = true"),
        ("{here:9}", "takes no format"),
        (b"\x7fELF\0\0" + bytes(range(1, 200)), "not a text file"),
    ],
)
def test_a_wrong_field_is_refused(template, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        template(text)


def test_other_marks_leave_every_brace_alone(template):
    made = template(r"\a{x} {{b}} me@lab.org @x@@n@ @@x@@ ${x}", "@name@")
    assert made.filled(VALUES) == rb"\a{x} {{b}} me@lab.org 0.253 @x@ ${x}"
    assert template("${x:.2f} {x} $n", "${name}").filled(VALUES) == b"0.25 {x} $n"
    with pytest.raises(ValueError, match="names no variable"):
        template("<<y>>", "<<name>>")


@pytest.mark.parametrize(
    ("mark", "encoding", "word"),
    [
        (b"", "utf-8", "é温"),
        (codecs.BOM_UTF8, "utf-8", "é温"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "é温"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "é温"),
        (codecs.BOM_UTF32_LE, "utf-32-le", "é温"),
        (b"", "utf-16-le", "é"),
        (b"", "cp1252", "€ °C"),
        (b"", "cp1251", "Давление"),
        (b"", "shift_jis", "温度本"),
    ],
)
def test_a_template_comes_out_as_it_was_saved(template, mark, encoding, word):
    def saved(value):
        return mark + f"# {word}\r\nx = {value} \t\n\rend of the input\x1a".encode(encoding)

    assert template(saved("{x}")).filled(VALUES) == saved("0.25")


def rounding(specs, bounds, constraints=None, log=False):
    names = [f"v{i}" for i in range(len(specs))]
    variables = Variables(names)
    checked = read_vector(bounds, log, None, False, vector_space(names))
    problem = Problem(None, checked, constraints=constraints)
    fields = [
        variables.field(name, spec, spec)
        for name, several in zip(names, specs, strict=True)
        for spec in several.split()
    ]
    return Rounding(fields, variables, problem)


@pytest.mark.parametrize("specs", [".2f", ".0e", ".3g", ".15e", ".30f", ".3f .1e"])
def test_a_rounded_point_is_written_exactly_and_stays_within_the_bounds(specs):
    low, high = -1234.5678, 0.098765
    rounded, rng = rounding([specs], [(low, high)]), np.random.default_rng(0)
    for x in [low, high, *-(10 ** rng.uniform(-9, 3, 200))]:
        (value,) = rounded(np.array([x]))
        assert low <= value <= high
        assert all(float(format(value, spec)) == value for spec in specs.split())
        if " " not in specs and low <= (nearest := float(format(x, specs))) <= high:
            assert value == pytest.approx(nearest, rel=1e-15)


@pytest.mark.parametrize(
    ("specs", "row", "low"),
    [
        ([".2f"] * 3, [1, 2, 3], -np.inf),
        ([".2f"] * 3, [1, 1, 1], 1),
        ([".2f", ".2f", ""], [1, 1, np.pi], 1),
        (["", ".2f", ".2f"], [1, 1, np.pi], 1),
    ],
)
def test_rounding_keeps_the_cheap_constraints(specs, row, low):
    rounded = rounding(specs, [(0, 1)] * 3, LinearConstraint([row], low, 1))
    for x in np.random.default_rng(0).dirichlet([9] * 3, 50) / row:
        near = rounded(x)
        assert low - 1e-9 <= near @ row <= 1 + 1e-9 and np.abs(near - x).max() < 0.04
        assert all(float(format(v, spec)) == v for v, spec in zip(near, specs, strict=True))


def test_formats_that_cannot_serve_are_refused_or_noted():
    with pytest.raises(ValueError, match="seldom hold"):
        rounding([".2f"] * 2, [(0, 1)] * 2, LinearConstraint([[1, np.pi]], 1, 1))
    assert rounding([".3f"], [(1e-9, 1)], log=True).notes == [".3f keeps v0 between 0.001 and 1.0"]
    assert not rounding([".17g"], [(0, 1)])
