"""`minimize`: one call that optimises any Python function."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from cedagp_jax.algorithms import DEFAULT_METHOD
from cedagp_jax.algorithms.choice import MethodOrName
from cedagp_jax.checks import check_count, check_name, check_seconds
from cedagp_jax.evaluation.arguments import Keyed, argument_for
from cedagp_jax.evaluation.cluster import Cluster, holds_futures
from cedagp_jax.evaluation.objective import Objective, Outputs, TimeLimit
from cedagp_jax.evaluation.worker_jax import OnWorker
from cedagp_jax.evaluation.workers import callers_precision, open_workers
from cedagp_jax.records.prior import Prior
from cedagp_jax.scheduling.loop import StopRules, drive
from cedagp_jax.scheduling.plan import make_plan
from cedagp_jax.scheduling.result import MinimizeResult
from cedagp_jax.scheduling.scheduler import Scheduler
from cedagp_jax.space.problem import Problem, as_problem


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    max_evals: int,
    method: MethodOrName = DEFAULT_METHOD,
    seed: int = 0,
    x0: Any = None,
    maximize: bool = False,
    args: tuple[Any, ...] = (),
    callback: Callable[[OptimizeResult], Any] | None = None,
    target: float | None = None,
    max_time: float | None = None,
    patience: int | None = None,
    min_gain: float = 0.0,
    log_scale: ArrayLike | None = None,
    constraints: Any = None,
    expensive_constraints: int = 0,
    integrality: ArrayLike | None = None,
    noisy: bool = False,
    keyed: bool = False,
    has_aux: bool = False,
    residuals: bool = False,
    absolute_sigma: bool = False,
    workers: int | Executor = 1,
    asynchronous: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    retries: int = 0,
    timeout: float | None = None,
    progress: bool = False,
    warm_start: tuple[Any, ...] | None = None,
    batch_size: int | None = None,
    options: Mapping[str, Any] | None = None,
    prior: Prior | None = None,
) -> MinimizeResult:
    """Minimise `fun(x, *args)` within `bounds`, in at most `max_evals` evaluations.

    The tidy form is `minimize(problem, max_evals=...)`. The arguments that are not listed here are
    those of `Problem`; beside one, they replace its own.

    Args:
        fun: A `Problem`; or a function of a fresh float64 array, or of a point with the structure
            of `bounds`, that returns one number. NaN or ±inf is a failure.
        bounds: (low, high) pairs, or a pytree of variables.
        max_evals: The budget, counting failures and what the checkpoint holds, but no warm start.
        method: One of `cedagp_jax.METHODS`, or a pair (method, params). The default suits a few
            hundred evaluations; the paper's methods need thousands.
        seed: The same seed gives the same run.
        args: Further arguments of `fun`.
        callback: Gets the best `x` and `fun` so far, `nfev` and `nfail` after each evaluation.
            It stops the run by returning True or raising `StopIteration`.
        target: Stop at a value this good.
        max_time: Start no evaluation after this many seconds, and wait for none that hangs.
        patience: Stop once this many evaluations in a row have brought no gain.
        min_gain: A gain is a value better by more than this than the last gain.
        workers: A number of local processes, or any `concurrent.futures.Executor`.
        asynchronous: Refill each worker as it comes free. The run then depends on their timing.
        checkpoint: A file that gets each evaluation as it finishes. The same call resumes it.
        on_error: "skip" counts an exception in `fun` as a failure; "raise" lets it through.
        retries: After a failure or an exception, call `fun` at the same point up to this many
            more times. All the attempts are one evaluation of the budget.
        timeout: A call of `fun` that takes more seconds is a failure, and is not tried again.
            With a number of `workers`, even 1, `fun` runs in other processes, which can be killed.
        progress: Show a progress bar.
        warm_start: n points and their known values (n,), which cost nothing. Those outside the
            bounds inform the model, and are never the answer. With m expensive constraints, values
            are rows of 1 + m, as in `ys`. A fit may add its residuals.
        batch_size: Points a round, or under way at once if `asynchronous`. By default one per
            worker, up to 256. The paper's methods size their own batches.
        options: The method's other settings.
        prior: What `learn_prior` has learned from earlier runs within the same bounds.

    Returns:
        The best observed `x` and `fun`, `nfev`, `nfail`, `success`, `message`, and the history
        `xs` and `ys` in the order asked, with NaN for failures. `nretry` counts the calls beyond
        `nfev` that retries made. In a named space, each leaf of `xs` has a row per evaluation.
        With `has_aux`, `aux` is that of `x`, and `auxs` lists all.
        With constraints, `maxcv` is the violation at `x`.
        With `noisy`, there are also `recommended_x`, and its `estimated_fun` with a
        `standard_error`. A fit has the `residuals` at `x`, and the parameters'
        `standard_errors`, `correlations` and `covariance`, or their `caveats`; and its
        `reduced_chi_square` and `degrees_of_freedom`. `model` is a GP of the history, fitted on
        demand, and `table()` has a row for each evaluation.

    Example:
        >>> from cedagp_jax import minimize
        >>> result = minimize(lambda x: ((x - 0.3) ** 2).sum(), [(-1, 1)] * 3, max_evals=80)
        >>> result.x.round(2).tolist(), result.nfev
        ([0.3, 0.3, 0.3], 80)
    """
    check_name("on_error", on_error, ("raise", "skip"))
    rules = StopRules(target, max_time, callback, patience, min_gain)
    skip = on_error == "skip"
    retries = check_count("retries", retries, least=0)
    if timeout is not None:
        check_seconds("timeout", timeout)
    problem = as_problem(
        fun,
        bounds,
        x0=x0,
        maximize=maximize,
        keyed=keyed,
        has_aux=has_aux,
        log_scale=log_scale,
        constraints=constraints,
        expensive_constraints=expensive_constraints,
        integrality=integrality,
        noisy=noisy,
        residuals=residuals,
        absolute_sigma=absolute_sigma,
    )
    plan = make_plan(
        problem,
        max_evals=max_evals,
        method=method,
        seed=seed,
        warm_start=warm_start,
        batch_size=batch_size,
        options=options,
        asynchronous=asynchronous,
        prior=prior,
    )
    args = args if isinstance(args, tuple) else (args,)
    call: Any = problem.fun
    argument = None
    if problem.keyed:
        call = Keyed(call, plan.seed)
    if problem.keyed or problem.space.tree is not None:  # otherwise a worker need not import JAX
        argument = functools.partial(argument_for, problem.space, problem.keyed)
    outputs = Outputs.of(problem)
    most_tasks = min(plan.batch_size or plan.max_evals, plan.max_evals)
    with (
        open_workers(workers, skip, most_tasks, timeout) as pool,
        contextlib.closing(Scheduler(plan, checkpoint, pool.count or 1)) as scheduler,
    ):
        if isinstance(pool.executor, Cluster) and holds_futures(args):
            pool.scattered = args
            args = ()
        if pool.executor is not None:
            call = OnWorker(callers_precision(), call, args)
            args = ()
        limit = None if timeout is None else TimeLimit(timeout, pool.are_ours)
        objective = Objective(call, args, skip, outputs, retries, limit, argument)
        return drive(scheduler, objective, pool, rules, progress)
