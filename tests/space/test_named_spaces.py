"""Pytrees of variables: what `fun` is given, the way back, and the refusals."""

import collections
import dataclasses
import json
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cedagp_jax import Choice, Integer, Problem, Real, problems
from cedagp_jax.space.space import saved_space

Gains = collections.namedtuple("Gains", "p i")
BOUNDS = {
    "rate": Real(1e-4, 1, log=True),
    "drop": Real(0, 0.55, step=0.1),
    "net": {"widths": [Integer(8, 64, step=8), Integer(1, 3)], "sizes": Choice([(4,), (4, 4), ()])},
    "gains": Gains((0, 1), [-1, 0]),
    "w": Real([[0], [5]], 9, shape=(2, 3)),
    "act": Choice([np.tanh, None, "relu", True, 1]),
}


def drawn(problem, count=40):
    units = np.random.default_rng(0).random((count, problem.dim))
    return np.array([problem.region.point(unit) for unit in units])


def test_names_follow_the_order_of_writing():
    assert Problem(None, BOUNDS).names[:8] == [
        *("rate", "drop", "net.widths[0]", "net.widths[1]", "net.sizes"),
        *("gains.p", "gains.i", "w[0][0]"),
    ]


def test_a_point_has_the_structure_and_pythons_own_types():
    problem = Problem(None, BOUNDS)
    points = list(map(problem.space.decode, drawn(problem, 200)))
    assert all(list(x) == list(BOUNDS) and type(x["gains"]) is Gains for x in points)
    assert {x["drop"] for x in points} == {0, 0.1, 0.2, 0.3, 0.4, 0.5}
    assert {x["net"]["widths"][0] for x in points} == set(range(8, 65, 8))
    assert {(type(x["rate"]), *map(type, x["net"]["widths"])) for x in points} == {
        (float, int, int)
    }
    assert {repr(x["act"]) for x in points} == set(map(repr, BOUNDS["act"].choices))
    assert 0.3 < np.mean([x["rate"] < 0.01 for x in points]) < 0.7
    w = np.array([x["w"] for x in points])
    assert w.shape == (200, 2, 3) and w[:, 0].min() < 1 and w[:, 1].min() > 5


@pytest.mark.parametrize(
    "bounds", [BOUNDS, Real(0, 1, shape=2), [Real(0, 1), Integer(0, 5)], {"x": (0, 1), "y": (0, 1)}]
)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_points_go_back_to_their_codes_also_through_a_file(bounds, count):
    problem = Problem(None, bounds)
    space, codes = problem.space, drawn(problem, count)
    saved = saved_space(json.loads(json.dumps({"space": space.as_json()})), len(space.names))
    for writer in space, saved:
        for reader in space, saved:
            listed = list(map(writer.decode, codes))
            np.testing.assert_array_equal(reader.encode("x", listed[0]), codes[0])
            np.testing.assert_array_equal(reader.encode("x", listed), codes)
            np.testing.assert_array_equal(reader.encode("x", writer.decode(codes)), codes)


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1)] * 2, ((0, 1), [0, 1]), Gains((0, 1), (0, 1)), np.ones((2, 2)), iter([(0, 1)] * 2)],
)
def test_pairs_in_a_row_are_still_a_vector(bounds):
    problem = dataclasses.replace(Problem(None, bounds), noisy=True)
    assert problem.names == ["x[0]", "x[1]"] and problem.space.decode(np.ones(2)).shape == (2,)


def test_an_equinox_module_comes_back_whole():
    net = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    bounds = jax.tree.map(lambda w: Real(-9, 9, shape=w.shape) if eqx.is_array(w) else w, net)
    problem = Problem(None, bounds, x0=net)
    assert problem.names[0] == "layers[0].weight[0][0]" and len(problem.names) == 13
    traced = jax.jit(lambda codes: problem.space.decode(codes)(jnp.ones(2)))(problem.start)
    np.testing.assert_allclose(traced, net(jnp.ones(2)))


def test_under_jit_a_point_is_the_same():
    bounds = {"n": Integer(2, 9, step=3), "s": Real(-1, 1, step=0.25)}
    bounds |= {"c": Choice([(1.0, 2), (3.0, 4), (5.0, 6)]), "f": Choice([jnp.sin, jnp.cos])}
    problem = Problem(None, bounds)

    def numbers(codes):
        x = problem.space.decode(codes)
        return x["n"], x["s"], *x["c"], x["f"](1.0)

    for codes in drawn(problem, 8):
        np.testing.assert_allclose(jax.jit(numbers)(codes), numbers(codes), atol=1e-15)


def test_constraints_see_values_and_not_codes():
    bounds = {"n": Integer(10, 50, step=10), "kind": Choice(["a", "b", "c"]), "t": (0, 10)}
    not_b = NonlinearConstraint(lambda x: x["kind"] == "b", 0, 0.5)
    problem = Problem(None, bounds, constraints=[LinearConstraint([1, 0, 2], 0, 35), not_b])
    for codes in drawn(problem):
        x = problem.space.decode(codes)
        assert problem.region.admits(codes) == (x["n"] + 2 * x["t"] <= 35 and x["kind"] != "b")
    with pytest.raises(ValueError, match="coefficient for kind, which is a choice"):
        Problem(None, bounds, constraints=LinearConstraint([1, 1, 2], 0, 35))


@pytest.mark.parametrize(
    ("leaf", "complaint"),
    [
        ((2, 1), "reversed"),
        ((0, np.inf), "finite"),
        ((0, np.nan), "no finite number"),
        (0.5, "both bounds"),
        ("tanh", "must be a pair"),
        (["a", "b"], "Choice"),
        ([1, 2, 3], "Choice"),
        ([False, True], "Choice"),
        ([np.sin, np.cos], "Choice"),
        (np.ones((3, 2)), "must be a pair"),
        ((np.zeros(3), np.ones(3)), "Real"),
        (float, "must be a pair"),
        (None, "must be a pair"),
        ([], "must be a pair"),
        (Real(0, 1, log=True), "positive"),
        (Real(1, 2, log="yes"), "True or False"),
        (Real("a", 1), "two numbers"),
        (Real(0, 1, step=0), "positive"),
        (Real(0, 1, step=2), "does not suit"),
        (Real(1, 2, step=0.1, log=True), "both a step and a log"),
        (Real([0, 1], 2, shape=3), "shape"),
        (Real(0, 1, shape=(2, -1)), "whole number"),
        (Real(0, 1, shape=(10**6, 10**6)), "too many"),
        (Integer(0.2, 0.8), "no whole number"),
        (Integer(0, 5, step=1.5), "whole low and step"),
        (Choice([]), "no choices"),
        (Choice("abc"), "must be a list"),
        (Choice({"a", "b"}), "must be a list"),
        (Choice(["a", "b", "a"]), "'a' twice"),
        (Choice(range(10**12)), "too many"),
    ],
)
def test_a_bad_variable_is_named(leaf, complaint):
    with pytest.raises(ValueError, match=complaint) as error:
        Problem(None, {"fine": (0, 1), "deep": {"bad": leaf}})
    assert "deep.bad" in str(error.value)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"x0": {"a": 0.5}}, "x0 has no value for c"),
        ({"x0": {"a": 0.5, "c": "u", "b": 1}}, "unknown variable in x0, 'b'"),
        ({"x0": {"a": 0.5, "c": "w"}}, "c = 'w', which is not among its choices: 'u', 'v'"),
        ({"x0": {"a": 0.3, "c": "u"}}, "a = 0.3, which is not 0 plus steps of 0.25"),
        ({"x0": {"a": 1.5, "c": "u"}}, "a = 1.5, outside its bounds (0.0, 1.0)"),
        ({"x0": 3}, "the structure of the bounds"),
        ({"log_scale": True}, "Real(low, high, log=True)"),
        ({"maximize": True, "residuals": True}, "leave maximize out"),
        ({"keyed": 1}, "keyed must be True or False"),
    ],
)
def test_a_bad_problem_is_refused(keywords, complaint):
    with pytest.raises(ValueError, match=re.escape(complaint)):
        Problem(None, {"a": Real(0, 1, step=0.25), "c": Choice(["u", "v"])}, **keywords)


def test_two_variables_cannot_share_a_name():
    with pytest.raises(ValueError, match=r"both called a\.b"):
        Problem(None, {"a.b": (0, 1), "a": {"b": (0, 1)}})


def test_choices_that_look_alike_keep_their_places():
    first, second = (lambda: 1), (lambda: 2)
    space = Problem(None, {"f": Choice([first, second])}).space
    assert space.encode("x", [{"f": second}, {"f": first}]).tolist() == [[1], [0]]
    assert space.as_json()[0]["choices"] == ["<lambda> #0", "<lambda> #1"]


def test_the_benchmarks_and_the_kinetics_give_problems():
    moved = pickle.loads(pickle.dumps(problems.ackley.problem(3, shift=[1, 2, 3])))
    assert moved.bounds == [(-30, 30)] * 3 and moved.fun(jnp.array([1.0, 2, 3])) == 0
    fit, x = problems.alpha_pinene_log, np.full(5, 1e-5)
    assert fit.problem().box.log.all() and fit.problem(residuals=True).residuals
    assert (fit.problem(residuals=True).fun(x) ** 2).sum() == fit.problem().fun(x)
