"""A stand-in for an outside simulator: catalytic cracking of gas oil, against measurements.

Usage: python3 simulate.py MEASURED.csv P1 P2 P3

It prints its misfit for problem.toml, and writes its table to simulated.csv for fit.toml.

measured.csv is from the COPS test set (Dolan, Moré and Munson), as distributed in
MadNLP/COPSBenchmark.jl under the MIT licence.
"""

import csv
import sys

STEP = 0.0005

State = tuple[float, float]


def slope(y: State, p: list[float]) -> State:
    oil, gas = y
    return -(p[0] + p[2]) * oil**2, p[0] * oil**2 - p[1] * gas


def moved(y: State, direction: State, step: float) -> State:
    return y[0] + step * direction[0], y[1] + step * direction[1]


def runge_kutta(y: State, p: list[float]) -> State:
    k1 = slope(y, p)
    k2 = slope(moved(y, k1, STEP / 2), p)
    k3 = slope(moved(y, k2, STEP / 2), p)
    k4 = slope(moved(y, k3, STEP), p)
    for k, weight in ((k1, 1), (k2, 2), (k3, 2), (k4, 1)):
        y = moved(y, k, STEP * weight / 6)
    return y


def main() -> None:
    rates = [float(argument) for argument in sys.argv[2:]]
    y = (1.0, 0.0)
    now = 0.0
    misfit = 0.0
    table: list[tuple[object, ...]] = [("t", "y1", "y2")]
    with open(sys.argv[1], newline="") as file:
        for row in csv.DictReader(file):
            for _ in range(round((float(row["t"]) - now) / STEP)):
                y = runge_kutta(y, rates)
            now = float(row["t"])
            misfit += (y[0] - float(row["y1"])) ** 2 + (y[1] - float(row["y2"])) ** 2
            print(f"t = {now:5.3f}  oil = {y[0]:.4f}  gas = {y[1]:.4f}")
            table.append((now, *y))
    with open("simulated.csv", "w", newline="") as file:
        csv.writer(file).writerows(table)
    print(f"misfit = {misfit!r}")
    print("done")


if __name__ == "__main__":
    main()
