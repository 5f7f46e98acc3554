"""A stand-in for a simulator that reads its input files from the folder where it runs.

Usage: python3 fin.py CASE.json

A straight cooling fin with an insulated tip, per metre of its width, in SI units. The cost is
that of its metal, in watts, less the heat that it sheds.
"""

import csv
import json
import math
import sys

with open(sys.argv[1]) as file:
    case = json.load(file)
with open("materials.csv", newline="") as file:
    metal = next(row for row in csv.DictReader(file) if row["name"] == case["material"])

length = case["fin"]["length"]
thickness = case["fin"]["thickness"]
conductance = float(metal["conductivity"]) * thickness
decay = math.sqrt(2 * case["air"]["transfer"] / conductance)
heat = conductance * decay * math.tanh(decay * length) * case["air"]["colder_by"]
mass = float(metal["density"]) * length * thickness
print(f"heat = {heat}")
print(f"cost = {case['watts_per_kg'] * mass - heat}")
