"""What `sweep`, `run` and `learn_settings` refuse, or warn of, before anything is compiled."""

import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK, SQUARE

from cedagp_jax import learn_settings, make_method, run, sweep
from cedagp_jax.sweeps import chunks

IN_32_BITS = {"dtype": "float32"}


def bowl(x, row=0):
    return jnp.sum((x - 0.3) ** 2) + 0 * row


def carrying_32_bits(x):
    start = jnp.zeros(2, "float32")
    return jax.lax.while_loop(lambda y: y[0] < 3, lambda y: y + 1 + x**2, start).sum()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seeds": jax.random.PRNGKey(42)}, "seeds must be a count.*not a random key"),
        ({"seeds": jax.random.key(0)}, "not a random key"),
        ({"seeds": jax.random.split(jax.random.PRNGKey(0), 3)}, "not a random key"),
        ({"seeds": list(jax.random.split(jax.random.key(0), 3))}, "not a random key"),
        ({"seeds": 10**9}, "split the sweep"),
        ({"seeds": range(10**9)}, "split the sweep"),
        ({"seeds": 10**8, "max_evals": 1}, "too many runs"),
        ({"options": {"population": 10**7}, "max_evals": 100}, "population 10,000,000"),
        ({"options": {"training_size": 10**6}}, "training_size 1,000,000"),
        ({"max_evals": 10**8, "bounds": SQUARE * 50, "seeds": 1}, "lower max_evals"),
        ({"bounds": [(0, 1), (1e9, 1e9 + 10)], **IN_32_BITS}, r"cannot resolve .* x\[1\]"),
        ({"bounds": [(0, 1e39)], **IN_32_BITS}, "cannot resolve"),
        ({"bounds": [(1e-50, 1)], "log_scale": True, **IN_32_BITS}, "cannot resolve"),
        ({"per_seed": np.full(20, 17 * 10**11), **IN_32_BITS}, r"per_seed holds 1.7e\+12"),
        ({"per_seed": np.full(20, 1e40), **IN_32_BITS}, "does not fit in 32 bits"),
        ({"fun": lambda x: 1j * x[0]}, "a complex one"),
        ({"fun": carrying_32_bits}, "dtype='float32'"),
    ],
)
def test_a_sweep_is_refused_by_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(**{"fun": bowl, "bounds": SQUARE} | arguments)


def test_learning_has_the_same_limits():
    with pytest.raises(ValueError, match="lower max_evals"):
        learn_settings(bowl, SQUARE, settings=["beta"], max_evals=10**9)


def test_a_budget_that_ends_in_the_first_batch_is_warned_of():
    with pytest.raises(UserWarning, match="first, random batch of 600 .* lower population"):
        sweep(bowl, SQUARE, "ceda-gp", max_evals=250)
    with pytest.raises(UserWarning, match="batch of 64 .* lower batch_size"):
        sweep(bowl, SQUARE, "ceda-gp-plus", max_evals=50, options={"batch_size": 64})
    with pytest.raises(UserWarning, match="random search"):
        run(*make_method("eda", 2), bowl, jax.random.key(0), 300)


def test_run_takes_a_whole_float_as_its_budget():
    def shape(max_evals):
        method = make_method("eda", 2, **QUICK["options"])
        return jax.eval_shape(lambda key: run(*method, bowl, key, max_evals).ys, jax.random.key(0))

    assert shape(1e2).shape == (100,)
    with pytest.raises(ValueError, match="max_evals"):
        shape(10.5)


def test_in_32_bits_no_point_is_outside_the_bounds():
    bounds = [(0.1, 0.3), (0.7, 0.9)]  # 32 bits round 0.3 up, and 0.7 down
    xs = sweep(bowl, bounds, seeds=2, max_evals=200, keep_points=True, **QUICK, **IN_32_BITS).xs
    assert 0.3 - 1e-7 < float(xs[..., 0].max()) <= 0.3 and 0.7 <= float(xs[..., 1].min()) < 0.7001


def test_ctrl_c_says_what_it_waits_for(monkeypatch, capsys):
    def interrupted(chunk):
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.5)
        raise RuntimeError("a run that is not kept")

    monkeypatch.setattr(chunks, "_compile", lambda *_: interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            sweep(bowl, SQUARE, seeds=1, **QUICK)
    finally:
        signal.signal(signal.SIGINT, before)
    assert "waiting for 1 run under way" in capsys.readouterr().err
