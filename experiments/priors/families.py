"""Families of related problems. Each objective `fun(x, member)` is JAX's, and above zero.

The members of `fertility` and `sea` are measured, and the others are simulated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MEMBERS = 60


class Family(NamedTuple):
    """`draw` gives a row for each of the `MEMBERS`."""

    fun: Callable[[Array, Array], Array]
    bounds: Sequence[tuple[float, float]]
    draw: Callable[[np.random.Generator], np.ndarray]


def _log_levels(logs: Array) -> Array:
    """In the blood after an oral dose, by the two-compartment model's three exponentials."""
    absorption, elimination, outward, back, volume = 10.0**logs
    hours = jnp.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])
    half = (elimination + outward + back) / 2
    split = jnp.sqrt(half**2 - elimination * back)
    rates = half + split, half - split, absorption
    terms = [
        (back - rate) * jnp.exp(-rate * hours) / ((rates[i - 1] - rate) * (rates[i - 2] - rate))
        for i, rate in enumerate(rates)
    ]
    return jnp.log(jnp.abs(absorption / volume * sum(terms)) + 1e-4)


def drug(logs: Array, measured: Array) -> Array:
    """The misfit of five log rates to one patient's levels."""
    return jnp.mean((_log_levels(logs) - measured) ** 2)


def patients(random: np.random.Generator) -> np.ndarray:
    truths = random.normal([0.2, -0.7, -0.3, -0.6, 1.4], 0.2, (MEMBERS, 5))
    return random.normal(jax.vmap(_log_levels)(truths), 0.03)


def coating(thicknesses: Array, order: Array) -> Array:
    """The reflectance of four pairs of layers, over the band and on the glass of an `order`."""
    middle, half_width, glass = order
    wavelengths = middle * jnp.linspace(1 - half_width, 1 + half_width, 15)
    electric = jnp.ones(15, complex)
    magnetic = glass * electric
    for layer, thickness in enumerate(thicknesses):
        index = 1.38 if layer % 2 else 2.1
        delay = 2 * jnp.pi * index * thickness / wavelengths
        electric, magnetic = (
            jnp.cos(delay) * electric + 1j * jnp.sin(delay) * magnetic / index,
            jnp.cos(delay) * magnetic + 1j * jnp.sin(delay) * electric * index,
        )
    return jnp.mean(jnp.abs((electric - magnetic) / (electric + magnetic)) ** 2)


def orders(random: np.random.Generator) -> np.ndarray:
    return random.uniform([480, 0.15, 1.45], [680, 0.3, 1.75], (MEMBERS, 3))


def servo(logs: Array, motor: Array) -> Array:
    """The error and effort of a PID loop that turns an elastic load, which is pushed after 4 s."""
    proportional, integral, derivative, filter_time, setpoint_weight, unwinding = 10.0**logs
    inertia, stiffness, lag = motor
    dt = 0.01

    def advance(state: Array, push: Array) -> tuple[Array, Array]:
        shaft, load, shaft_speed, load_speed, torque, stored, filtered = state
        slope = (shaft - filtered) / filter_time
        demand = proportional * (setpoint_weight - shaft) + stored - derivative * slope
        drive = jnp.clip(demand, -8, 8)
        coupling = stiffness * (shaft - load) + 0.05 * (shaft_speed - load_speed)
        on_shaft = (torque - coupling - 0.1 * shaft_speed) / 0.3
        on_load = (coupling - push) / inertia
        speeds = shaft_speed + dt * on_shaft, load_speed + dt * on_load
        storing = integral * (1 - load) + unwinding * (drive - demand)
        rates = jnp.array([*speeds, on_shaft, on_load, (drive - torque) / lag, storing, slope])
        return state + dt * rates, jnp.abs(1 - load) + 0.003 * drive**2

    return jnp.mean(jax.lax.scan(advance, jnp.zeros(7), 0.6 * (jnp.arange(800) > 400))[1])


def motors(random: np.random.Generator) -> np.ndarray:
    return [0.5, 20, 0.05] * np.exp(random.uniform(-0.8, 0.8, (MEMBERS, 3)))


def fertility(x: Array, births: Array) -> Array:
    """The misfit of a logistic fall, and a later drift, to a country's births per woman."""
    before, after, middle, log_duration, drift = x
    years = jnp.arange(len(births)) - middle
    passed = jax.nn.sigmoid(years / 10**log_duration)
    return jnp.mean(((1 - passed) * before + passed * (after + drift * years) - births) ** 2)


def countries(random: np.random.Generator) -> np.ndarray:
    """1960 to 2011, from the World Bank's World Development Indicators, through statsmodels."""
    from statsmodels.datasets import fertility

    table = fertility.load_pandas().data.loc[:, "1960":"2011"].dropna()
    return random.permutation(table.to_numpy(float))[:MEMBERS]


def sea(x: Array, temperatures: Array) -> Array:
    """The misfit of a trend and a skewed, sharpened season to a year's monthly temperatures."""
    level, trend, amplitude, peak, skew, sharpness = x
    months = jnp.arange(12)
    angle = 2 * jnp.pi * (months - peak) / 12
    season = jnp.exp(sharpness * (jnp.cos(angle + skew * (jnp.cos(angle) - 1)) - 1))
    return jnp.mean((level + trend * (months - 5.5) + amplitude * season - temperatures) ** 2)


def years(random: np.random.Generator) -> np.ndarray:
    """The Pacific's surface off Peru, 1950 to 2010, from NOAA, through statsmodels."""
    from statsmodels.datasets import elnino

    return random.permutation(elnino.load_pandas().data.to_numpy(float)[:, 1:])[:MEMBERS]


def crane(accelerations: Array, lift: Array) -> Array:
    """The miss, sway and effort after eight pushes of a trolley. A swing past 1 radian fails."""
    rope, distance = lift
    dt = 0.025

    def advance(state: Array, push: Array) -> tuple[Array, Array]:
        place, speed, angle, spin = state
        spin -= dt * (9.81 * jnp.sin(angle) + push * jnp.cos(angle)) / rope
        return jnp.array([place + dt * speed, speed + dt * push, angle + dt * spin, spin]), angle

    (place, speed, angle, spin), angles = jax.lax.scan(
        advance, jnp.zeros(4), jnp.repeat(accelerations, 30)
    )
    sway = (rope * angle) ** 2 + (rope * spin) ** 2
    cost = (place - distance) ** 2 + speed**2 + sway + 0.01 * jnp.mean(accelerations**2)
    return jnp.where(jnp.max(jnp.abs(angles)) > 1, jnp.nan, cost)


def lifts(random: np.random.Generator) -> np.ndarray:
    return random.uniform([2, 4], [6, 9], (MEMBERS, 2))


def _peaks(filters: Array) -> Array:
    """The decibels of peaking filters, each a log frequency, a gain and a log Q."""
    centre, gain, log_q = filters.reshape(-1, 3).T[:, :, None]
    ratio = 10 ** (jnp.linspace(1.7, 4.2, 60) - centre)
    detuning = (10**log_q * (ratio - 1 / ratio)) ** 2
    return jnp.sum(
        10 * jnp.log10((detuning + 10 ** (gain / 20)) / (detuning + 10 ** (-gain / 20))), 0
    )


def equaliser(filters: Array, response: Array) -> Array:
    """How far three filters leave a loudspeaker from flat. Their order makes six equal optima."""
    return jnp.std(response + _peaks(filters))


def loudspeakers(random: np.random.Generator) -> np.ndarray:
    usual = [2.1, 6, 0.1, 2.9, -4, 0, 3.6, 5, 0.3]
    resonances = random.normal(usual, [0.08, 1.2, 0.1] * 3, (MEMBERS, 9))
    return random.normal(jax.vmap(_peaks)(resonances), 0.05)


def arm(joints: Array, task: Array) -> Array:
    """The miss, bending and collision of nine links that reach round a post to a target."""
    target, post = task[:2], task[2:]
    headings = jnp.cumsum(joints)
    ends = jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1), axis=0)
    overlaps = jnp.maximum(1.5 - jnp.linalg.norm(ends - post, axis=1), 0)
    return jnp.sum((ends[-1] - target) ** 2) + jnp.sum(overlaps**2) + 0.02 * joints @ joints


def tasks(random: np.random.Generator) -> np.ndarray:
    return random.uniform([2, 3, 1.5, 1], [5, 6, 3, 2.5], (MEMBERS, 4))


FAMILIES = {
    "drug": Family(drug, [(-2, 2), (-3, 1), (-3, 1), (-3, 1), (0, 3)], patients),
    "coating": Family(coating, [(0, 250)] * 8, orders),
    "servo": Family(servo, [(-1, 2.5), (-1, 2.5), (-2, 1.5), (-2, 0), (-1, 0.3), (-1, 2)], motors),
    "fertility": Family(fertility, [(1, 10), (0, 8), (0, 60), (0, 1.5), (-0.15, 0.1)], countries),
    "crane": Family(crane, [(-3, 4)] * 8, lifts),
    "equaliser": Family(equaliser, [(1.7, 4.2), (-12, 12), (-0.5, 1)] * 3, loudspeakers),
    "sea": Family(sea, [(10, 30), (-1, 1), (0, 15), (0, 12), (-1, 1), (0.1, 4)], years),
    "arm": Family(arm, [(-1.5, 2)] * 9, tasks),
}
