"""How long a new process takes for 100 evaluations in ten variables, beside importing JAX.

python -m experiments.start    (three minutes on a quiet machine)
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.runner import markdown, publish

REPEATS = 3
NAMES = "abcdefghij"
IMPORT = "import jax, optax"
LIBRARY = """
from cedagp_jax import minimize
minimize(lambda x: sum((x - 0.3) ** 2), [(0, 1)] * 10, max_evals=100)
"""
CACHED = f"import cedagp_jax; cedagp_jax.use_compile_cache(){LIBRARY}"
COMMAND = "import sys; from cedagp_jax.cli import main; sys.exit(main())"


def problem_file() -> str:
    squares = " + ".join(f"({{{name}}} - 0.3)^2" for name in NAMES)
    variables = "".join(f"{name} = {{ bounds = [0, 1] }}\n" for name in NAMES)
    program = f'["awk", "BEGIN {{{{ print {squares} }}}}"]'
    return f"command = {program}\nmax_evals = 100\n[variables]\n{variables}"


def seconds(cache: Path, code: str, *arguments: str | Path) -> float:
    environment = os.environ | {"CEDAGP_CACHE_DIR": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    command = [sys.executable, "-c", code, *arguments]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def one_of_each() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (problem := folder / "problem.toml").write_text(problem_file())
        optimize = COMMAND, "optimize", problem, "--quiet", "--output"
        seconds(folder / "library", CACHED)
        return {
            f"`{IMPORT}`": seconds(folder, IMPORT),
            "`minimize`": seconds(folder, LIBRARY),
            "`minimize` again, with `use_compile_cache()`": seconds(folder / "library", CACHED),
            "`cedagp optimize`, the first time": seconds(folder, *optimize, folder / "first"),
            "`cedagp optimize`, again": seconds(folder, *optimize, folder / "again"),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=REPEATS)
    rounds = [one_of_each() for _ in range(parser.parse_args().repeats)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    unit = medians[f"`{IMPORT}`"]
    rows = [[name, f"{taken:.1f} s", f"{taken / unit:.1f}"] for name, taken in medians.items()]
    publish("speed.md", "start", markdown(["A new process", "Time", "In imports"], rows))


if __name__ == "__main__":
    main()
