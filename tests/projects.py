"""A problem file and its program, for the tests of `cedagp optimize`."""

import csv
import json

from cedagp_jax.cli import main

SPHERE = """awk -v a="$1" -v b="$2" 'BEGIN { printf "%.17e\\n", (a-0.3)^2 + (b-0.3)^2 }' | tr e D"""
VARIABLES = "[variables]\na = { bounds = [-1, 1] }\nb = { bounds = [-1, 1] }"


class Project:
    """A folder, awkwardly named, with a program and a problem file."""

    def __init__(self, folder):
        self.folder = folder / "my $(fit) {a}; é"
        self.folder.mkdir()
        self.toml, self.output = self.folder / "problem.toml", self.folder / "problem.run"

    def write(self, script=SPHERE, variables=VARIABLES, **keys):
        (self.folder / "sim").write_text(f"#!/bin/sh\n{script}\n")
        (self.folder / "sim").chmod(0o755)
        keys = {"command": ["./sim", "{a}", "{b}"], "max_evals": 3, "method": "eda", **keys}
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        options = "options = { population = 30, elites = 3 }"
        self.toml.write_text("\n".join([*lines, options, variables]))
        return self

    def run(self, *flags):
        return main(["optimize", str(self.toml), *flags])

    def rows(self):
        with (self.output / "history.csv").open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))
