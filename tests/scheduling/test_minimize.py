"""`minimize`: its arguments, its result, and seeded properties of bounds and budget."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import QUICK, SQUARE, Recorded, sphere

from cedagp_jax import minimize, sweep
from cedagp_jax.scheduling import proposer


def solve(fun=sphere, bounds=SQUARE, max_evals=60, **keywords):
    return minimize(fun, bounds, max_evals=max_evals, **{**QUICK, **keywords})


def test_the_result_is_the_best_of_the_history():
    fun = Recorded()
    result = solve(fun)
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success
    np.testing.assert_array_equal(result.xs, fun.calls)
    np.testing.assert_array_equal(result.ys, [sphere(x) for x in fun.calls])
    assert result.fun == result.ys.min() == sphere(result.x)


@pytest.mark.parametrize("seed", range(25))
def test_any_box_and_budget_are_kept(seed):
    draw = np.random.default_rng(seed)
    log = draw.random(2) < 0.5
    low = np.where(log, 1, draw.choice([-1, 1], 2)) * 10 ** draw.uniform(-30, 30, 2)
    high = low + np.abs(low) * 10 ** draw.uniform(-15, 6, 2)
    budget, slope = int(draw.integers(1, 300)), draw.normal(size=2)
    fun = Recorded(lambda x: slope @ ((x - low) / (high - low)))
    result = solve(fun, np.column_stack([low, high]), budget, log_scale=log, seed=seed)
    assert ((low <= result.xs) & (result.xs <= high)).all()
    assert result.nfev == len(fun.calls) == len(np.unique(result.xs, axis=0))
    assert result.nfev == budget or (result.nfev < budget and "no new point" in result.message)


@pytest.mark.parametrize("method", ["eda", "ceda-gp"])
@pytest.mark.real_plus
def test_sweep_asks_for_the_same_points(method):
    def fun(x):
        return jnp.sum((x - 0.3) ** 2 - 0.1 * jnp.cos(9 * x))

    options = QUICK["options"] | ({"training_size": 60} if method == "ceda-gp" else {})
    search = {"method": method, "options": options, "max_evals": 100}
    swept = sweep(fun, SQUARE, seeds=[5], keep_points=True, **search).xs[0]
    # A sweep pays again for a point that is asked for twice; minimize looks it up.
    distinct = swept[np.sort(np.unique(swept, axis=0, return_index=True)[1])]
    asked = minimize(fun, SQUARE, seed=5, **search).xs[: len(distinct)]
    assert len(distinct) > 90
    np.testing.assert_allclose(asked, distinct, atol=1e-9)


@pytest.mark.real_plus
def test_a_new_objective_seed_or_box_compiles_nothing():
    def compiled():
        return [proposer._jit(f)._cache_size() for f in (proposer._ask, proposer._tell)]

    solve()
    before = compiled()
    solve(lambda x: x[0], [(1, 2), (3, 4)], 100, seed=9, log_scale=True)
    assert compiled() == before


def test_a_box_of_four_points_ends_with_a_reason():
    result = solve(bounds=[(1, np.nextafter(1, 2))] * 2)
    assert result.nfev == 4 and "no new point" in result.message


@pytest.mark.real_plus
def test_x0_is_evaluated_first_and_guides_the_method():
    result = solve(x0=[0.3, 0.3])
    assert result.xs[0].tolist() == [0.3, 0.3] and result.fun == 0
    assert not np.array_equal(result.xs[30:], solve(x0=[-1, -1]).xs[30:])


@pytest.mark.real_plus
def test_a_warm_start_is_used_and_not_paid_for():
    earlier, fun = solve(max_evals=150), Recorded()
    result = solve(fun, max_evals=20, warm_start=(earlier.xs, earlier.ys), x0=earlier.x)
    assert result.nfev == len(fun.calls) == 20
    np.testing.assert_array_equal(result.xs, [*earlier.xs, *fun.calls])
    assert len(np.unique(result.xs, axis=0)) == 170
    misled = solve(max_evals=20, warm_start=(earlier.xs, -earlier.ys))
    assert np.median(result.ys[150:]) < np.median(misled.ys[150:])


def test_a_log_scale_spreads_points_over_the_decades():
    xs = solve(bounds=[(1e-8, 1), (1e-8, 1)], max_evals=30, log_scale=[True, False]).xs
    assert np.median(xs[:, 0]) < 1e-2 < np.median(xs[:, 1])


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_args_reach_the_objective(args):
    assert solve(lambda x, value: value, max_evals=1, args=args).fun == 2


def test_a_target_stops_the_run_or_fails_it():
    reached, missed = solve(target=0.05, max_evals=300), solve(target=-1)
    assert reached.success and reached.ys[-1] <= 0.05 < reached.ys[:-1].min()
    assert not missed.success and "target is not reached" in missed.message


def test_no_evaluation_starts_after_max_time(monkeypatch):
    fun = Recorded()
    monkeypatch.setattr(time, "monotonic", lambda: 60.0 * len(fun.calls))
    result = solve(fun, max_time=150)
    assert result.nfev == 3 and "time is up" in result.message


@pytest.mark.parametrize("stop", [lambda: True, lambda: next(iter([]))])
def test_a_callback_sees_the_best_so_far_and_can_stop(stop):
    seen = []
    result = solve(callback=lambda best: seen.append(best.fun) or (best.nfev == 9 and stop()))
    assert result.nfev == 9 and "callback" in result.message
    np.testing.assert_array_equal(seen, np.minimum.accumulate(result.ys))


def test_only_progress_prints(capsys):
    solve()
    assert capsys.readouterr() == ("", "")
    solve(progress=True)
    assert "60/60" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"max_evals": 10**9}, "too many evaluations"),
        ({"bounds": [(0, 1)] * 1001}, "too many variables"),
        ({"bounds": [(0, 1)] * 1000, "max_evals": 10**6}, "evaluations × variables"),
        ({"workers": -1}, "workers"),
        ({"workers": 10**4}, "too many workers"),
        ({"seed": None}, "seed"),
        ({"seed": 2**64}, "seed"),
        ({"target": np.nan}, "target"),
        ({"max_time": 0}, "max_time"),
        ({"timeout": -1}, "timeout"),
        ({"callback": 1}, "callback"),
        ({"fun": None}, "fun"),
        ({"options": "fast"}, "options"),
        ({"batch_size": 4}, "sizes its own batches"),
        ({"warm_start": "old.csv"}, "read_history"),
        ({"warm_start": ([[0, 0]], [1, 2])}, "shape"),
        ({"warm_start": ([[0, 0], [0, np.inf]], [1, 2])}, r"point 2 has x\[1\] = inf"),
    ],
)
def test_bad_arguments_are_refused_before_any_file_is_made(tmp_path, keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve(checkpoint=tmp_path / "run.jsonl", **keywords)
    assert not list(tmp_path.iterdir())


JAX_SETTINGS = {
    "strict dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "strict ranks": lambda: jax.numpy_rank_promotion("raise"),
    "infinities": lambda: jax.debug_infs(True),
    "NaN": lambda: jax.debug_nans(True),
    "transfers": lambda: jax.transfer_guard("disallow_explicit"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("seed",), (jax.sharding.AxisType.Explicit,))),
    "generator": lambda: jax.default_prng_impl("rbg"),
    "no jit": jax.disable_jit,
}


@pytest.mark.slow
@pytest.mark.parametrize("setting", JAX_SETTINGS)
@pytest.mark.real_plus
def test_the_callers_jax_settings_do_not_touch_the_search(setting):
    def fit():
        fun = Recorded(lambda x: np.append(x - 0.3, x[0] * x[1]))
        result = minimize(fun, SQUARE, max_evals=12, residuals=True)
        return *result.ys, *result.standard_errors, result.model.predict([0, 0]).mean

    expected = fit()
    with JAX_SETTINGS[setting]():
        np.testing.assert_array_equal(fit(), expected)


def test_a_budget_within_the_first_random_batch_is_named():
    assert "first, random batch" in minimize(sphere, SQUARE, max_evals=30, **QUICK).message
    assert minimize(sphere, SQUARE, max_evals=31, **QUICK).message == "the budget is spent"
