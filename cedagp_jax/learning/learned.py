"""`Learned`: what `learn_settings` returns, and its file."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cedagp_jax.checks import is_number
from cedagp_jax.records.sweep_format import Format, read_archive, write_archive
from cedagp_jax.surrogates import kernels

_FORMAT = Format("cedagp-learned", 1, "a file of learned settings")
_KERNELS = {
    name: getattr(kernels, name)
    for name in ("squared_exponential", "whole_and_parts", "matern52", "matern72")
}


@dataclasses.dataclass(frozen=True)
class Learned:
    """`options` are the start's with the learned settings, for `sweep` and `minimize`.

    `curve` (steps,) is the median best value of each step's runs, and `path` has each setting
    (steps + 1,) from its start on. `before` and `after` (runs,) are best values with the start's
    and the learned options, pair by pair on the same problem and a fresh seed; +inf if all failed.
    """

    __module__ = "cedagp_jax"  # what a pickle names must outlast any move of this file

    options: dict[str, Any]
    curve: np.ndarray
    path: dict[str, np.ndarray]
    before: np.ndarray
    after: np.ndarray

    def table(self) -> dict[str, np.ndarray]:
        """The `path` with one row per step and setting, as columns for `pandas.DataFrame`.

        `median_fun` is the `curve` at that step, and NaN after the last update.
        """
        count = len(self.curve) + 1
        return {
            "step": np.tile(np.arange(count), len(self.path)),
            "setting": np.repeat(list(self.path), count),
            "value": np.concatenate(list(self.path.values())),
            "median_fun": np.tile(np.append(self.curve, np.nan), len(self.path)),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to the .npz file `path`, for `load_learned`. Your own parts are left out."""
        options = {name: _as_json(option) for name, option in self.options.items()}
        arrays = {"curve": self.curve, "before": self.before, "after": self.after}
        arrays["path"] = np.array(list(self.path.values()))
        header = {"options": options, "settings": list(self.path)}
        write_archive(Path(path).expanduser(), _FORMAT, header, arrays)

    def __repr__(self) -> str:
        medians = f"{np.median(self.before):.3g} before and {np.median(self.after):.3g} after"
        return f"Learned({', '.join(self.path)}: median fun {medians})"


def load_learned(path: str | os.PathLike[str], parts: Mapping[str, Any] | None = None) -> Learned:
    """The settings that `Learned.save` wrote to `path`.

    Args:
        parts: Any options that were your own functions or objects, such as `{"kernel": mine}`.
            A function comes back with its saved keywords bound.

    Example:
        >>> from cedagp_jax import learn_settings, load_learned
        >>> small = {"method": "eda", "options": {"population": 30, "elites": 3}}
        >>> family = {"fun": lambda x: x @ x, "bounds": [(-1, 2)] * 2, "max_evals": 300}
        >>> learned = learn_settings(**family, **small, settings=["anchoring"], steps=2, runs=4)
        >>> learned.save("learned.npz")
        >>> load_learned("learned.npz").options == learned.options
        True
    """
    path = Path(path).expanduser()
    header, arrays = read_archive(path, _FORMAT)
    try:
        saved = header["options"].items()
        options = {name: _option(path, name, option, parts or {}) for name, option in saved}
        settings = dict(zip(header["settings"], arrays["path"], strict=True))
        return Learned(options, arrays["curve"], settings, arrays["before"], arrays["after"])
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None


def _as_json(option: Any) -> Any:
    """A part is the name of our `kernel`, if it is one, and the numbers among its `keywords`."""
    if is_number(option) or isinstance(option, str | bool | None):
        return np.asarray(option).item()
    bound = isinstance(option, functools.partial) and not option.args
    function, keywords = (option.func, option.keywords) if bound else (option, {})
    numbers = {key: np.asarray(value).item() for key, value in keywords.items() if is_number(value)}
    ours = (name for name, kernel in _KERNELS.items() if kernel is function)
    return {"kernel": next(ours, None), "keywords": numbers}


def _option(path: Path, name: str, saved: Any, parts: Mapping[str, Any]) -> Any:
    if not isinstance(saved, dict):
        return saved
    if (part := parts.get(name, _KERNELS.get(saved["kernel"]))) is None:
        raise ValueError(f"{path} was learned with your own {name}: pass parts={{{name!r}: ...}}")
    return functools.partial(part, **saved["keywords"]) if saved["keywords"] else part
