"""The problems on which the handling of choices was chosen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from cedagp_jax import Choice, Integer, Problem, Real
from experiments.real.sources.own import truss

Point = Mapping[str, Any]


def numbered(name: str, count: int, leaf: Any) -> dict[str, Any]:
    return {f"{name}{i}": leaf for i in range(count)}


_INDICES = {"MgF2": 1.38, "SiO2": 1.46, "Al2O3": 1.63, "ZrO2": 2.05, "TiO2": 2.35}
_GLASS = 1.52
_WAVELENGTHS = np.linspace(400, 750, 15)


def coating(x: Point) -> float:
    """The per cent of visible light that glass reflects under four layers, of any material."""
    admittance = np.full(len(_WAVELENGTHS), _GLASS, complex)
    for layer in range(4):
        index = _INDICES[x[f"material{layer}"]]
        turn = 1j * np.tan(2 * np.pi * index * x[f"nm{layer}"] / _WAVELENGTHS)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return float(100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2))


# Modulus in ksi, pounds per cubic inch, and the stress allowed in ksi.
_METALS = {"aluminium": (1e4, 0.1, 25), "titanium": (1.6e4, 0.16, 70), "steel": (3e4, 0.284, 50)}
_SAG_LIMIT = 8.0


def metal_truss(x: Point) -> float:
    """The ten-bar cantilever's penalised weight, with a metal for each of four groups of bars."""
    metals = [_METALS[x[f"metal{i}"]] for i in range(4)]
    modulus, density, allowed = np.array(metals)[[0, 0, 1, 1, 2, 2, 3, 3, 3, 3]].T
    areas = np.array([x[f"area{i}"] for i in range(10)])
    stiffness = truss.STRAINS.T * (modulus * areas * truss.LENGTHS) @ truss.STRAINS
    moves = np.linalg.solve(stiffness, truss.LOADS)
    usage = np.abs([*(modulus * (truss.STRAINS @ moves) / allowed), *(moves / _SAG_LIMIT)])
    return float(density * areas @ truss.LENGTHS * (1 + 2 * np.maximum(usage - 1, 0).sum()))


_CENTRES = np.random.default_rng(0).uniform(-1, 1, (3, 6, 4))
_COSTS = np.random.default_rng(1).uniform(0, 1, (3, 6))


def moving_bowl(x: Point) -> float:
    """Each of three categories has six choices, which cost something and move the minimum."""
    chosen = range(3), [x[f"c{i}"] for i in range(3)]
    place = np.array([x[f"x{i}"] for i in range(4)])
    excess = _COSTS[chosen].sum() - _COSTS.min(axis=1).sum()
    return float(excess + np.sum((place - _CENTRES[chosen].sum(axis=0)) ** 2) / 2)


# W/(m K), price per m³, and the highest temperature in °C.
_LININGS = {
    "firebrick": (1.2, 900, 1500),
    "light brick": (0.35, 1400, 1250),
    "ceramic fibre": (0.15, 3800, 1150),
    "calcium silicate": (0.09, 1900, 900),
    "mineral wool": (0.06, 500, 600),
    "glass wool": (0.045, 300, 350),
    "aerogel": (0.025, 9000, 600),
}


def furnace_wall(x: Point) -> float:
    """The price of four linings and of the heat that they lose, more if one of them overheats."""
    conductivity, price, limit = np.array([_LININGS[x[f"lining{i}"]] for i in range(4)]).T
    depths = np.array([x[f"depth{i}"] for i in range(4)])
    resistances = depths / conductivity
    flux = 1280 / (resistances.sum() + 0.1)
    hot_faces = 1300 - flux * (np.cumsum(resistances) - resistances)
    overheating = np.maximum(hot_faces / limit - 1, 0).sum()
    return float((price @ depths + 0.8 * flux + 600 * depths.sum()) * (1 + 3 * overheating))


# The stress allowed, both moduli in psi, and the prices of weld and bar per cubic inch.
_STOCK = {
    "steel": (30e3, 30e6, 12e6, 0.1047, 0.0481),
    "cast iron": (8e3, 14e6, 6e6, 0.0489, 0.0224),
    "aluminium": (5e3, 10e6, 4e6, 0.5235, 0.2405),
    "brass": (8e3, 16e6, 6e6, 0.5584, 0.2566),
}


def welded_beam(x: Point) -> float:
    """The logarithm of its penalised cost, with the stock and the welds of Deb and Goyal (1996)."""
    allowed, young, shear, weld_price, bar_price = _STOCK[x["stock"]]
    weld, length, height, width = (x[name] for name in ("weld", "length", "height", "width"))
    seam = length + height * (x["sides"] == 4)
    reach = np.hypot(length, weld + height) / 2
    inertia = 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    if x["sides"] == 4:
        inertia = 2**0.5 * weld * (weld + height + length) ** 3 / 12
    direct = 6000 / (2**0.5 * weld * seam)
    twist = 6000 * (14 + length / 2) * reach / inertia
    buckling = 4.013 * height * width**3 * np.sqrt(young * shear) / (6 * 14**2)
    usage = [
        np.sqrt(direct**2 + direct * twist * length / reach + twist**2) / (0.577 * allowed),
        6 * 6000 * 14 / (width * height**2 * allowed),
        4 * 6000 * 14**3 / (young * height**3 * width) / 0.25,
        6000 / (buckling * (1 - height / 28 * np.sqrt(young / shear / 4))),
        weld / width,
    ]
    cost = (1 + weld_price) * weld**2 * seam + bar_price * height * width * (14 + length)
    return float(np.log(cost) + 2 * np.log(np.maximum(usage, 1)).sum())


_INPUTS = np.random.default_rng(0).uniform(-1, 1, (128, 2))
_TARGETS = np.sin(3 * _INPUTS[:, 0]) * _INPUTS[:, 1] + np.abs(_INPUTS[:, 1]) / 2
# Each gives its value and its slope.
_ACTIVATIONS = {
    "tanh": lambda z: (np.tanh(z), 1 - np.tanh(z) ** 2),
    "relu": lambda z: (np.maximum(z, 0), z > 0),
    "sigmoid": lambda z: (expit(z), expit(z) * expit(-z)),
    "softsign": lambda z: (z / (1 + np.abs(z)), (1 + np.abs(z)) ** -2.0),
}
_SCHEDULES = {
    "constant": lambda t: 1,
    "linear": lambda t: 1 - t,
    "inverse": lambda t: 1 / (1 + 9 * t),
}


def network(x: Point) -> float:
    """log10 of a small network's held-out error, after 60 steps of one of four optimisers."""
    inputs = np.column_stack([_INPUTS, np.ones(128)])
    weights = np.random.default_rng(1).normal(size=(x["width"], 4)).T * x["scale"]
    activation = _ACTIVATIONS[x["activation"]]
    mean = square = np.zeros_like(weights)
    keep = 1 - x["forgetting"] if x["optimiser"] in ("momentum", "adam") else 0
    with np.errstate(all="ignore"):
        for step in range(60):
            hidden, slopes = activation(inputs[:64] @ weights[:3])
            misses = (hidden @ weights[3] / x["width"] ** 0.5 - _TARGETS[:64]) / 64
            inner = inputs[:64].T @ (slopes * misses[:, None]) * weights[3]
            gradient = np.vstack([inner, misses @ hidden]) / x["width"] ** 0.5
            mean = keep * mean + gradient
            square = 0.9 * square + 0.1 * gradient**2
            adaptive = x["optimiser"] in ("rmsprop", "adam")
            move = (1 - keep) * mean / (np.sqrt(square) + 1e-8) if adaptive else mean
            weights = weights - x["rate"] * _SCHEDULES[x["schedule"]](step / 60) * move
        predicted = activation(inputs[64:] @ weights[:3])[0] @ weights[3] / x["width"] ** 0.5
        return float(np.fmin(np.log10(np.mean((predicted - _TARGETS[64:]) ** 2)), 1))


_FLAWS = np.random.default_rng(2).uniform(0, 1, (3, 14))


def catalogue(x: Point) -> float:
    """Three parts from catalogues of 14, whose flaws add up and compound, and a valley to tune."""
    flaws = _FLAWS[range(3), [x[f"part{i}"] for i in range(3)]] - _FLAWS.min(axis=1)
    valley = 3 * (x["v"] - x["u"] ** 2) ** 2 + (x["u"] - 0.8 + flaws[0]) ** 2
    return float(np.log1p(flaws.sum() + 3 * flaws[1] * flaws[2] + valley))


PROBLEMS = {
    "coating": Problem(
        coating, numbered("material", 4, Choice(list(_INDICES))) | numbered("nm", 4, Real(5, 150))
    ),
    "truss": Problem(
        metal_truss,
        numbered("metal", 4, Choice(list(_METALS))) | numbered("area", 10, Real(0.1, 15)),
    ),
    "bowl": Problem(
        moving_bowl, numbered("c", 3, Choice(range(6))) | numbered("x", 4, Real(-3, 3))
    ),
    "wall": Problem(
        furnace_wall,
        numbered("lining", 4, Choice(list(_LININGS))) | numbered("depth", 4, Real(0.01, 0.4)),
    ),
    "beam": Problem(
        welded_beam,
        {
            "stock": Choice(list(_STOCK)),
            "sides": Choice([2, 4]),
            "weld": Real(0.0625, 2, step=0.0625),
            "length": Real(0.1, 10),
            "height": Real(2, 20, step=0.0625),
            "width": Real(0.0625, 2, step=0.0625),
        },
    ),
    "network": Problem(
        network,
        {
            "optimiser": Choice(["sgd", "momentum", "rmsprop", "adam"]),
            "activation": Choice(list(_ACTIVATIONS)),
            "schedule": Choice(list(_SCHEDULES)),
            "rate": Real(1e-3, 10, log=True),
            "forgetting": Real(0.01, 1, log=True),
            "scale": Real(0.03, 10, log=True),
            "width": Integer(2, 32, log=True),
        },
    ),
    "catalogue": Problem(
        catalogue, numbered("part", 3, Choice(range(14))) | {"u": Real(-2, 1.5), "v": Real(-1, 4)}
    ),
}
