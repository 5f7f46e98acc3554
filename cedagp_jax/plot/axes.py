"""What all plots share: axes that stay readable for any floats, and text that stays text."""

import dataclasses
import functools
import math

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from cedagp_jax.analysis.findings import Findings
from cedagp_jax.records.text import visible

_MANY_TIMES = 300  # a ratio that a linear axis cannot show
_PENALTY = 1e20  # a value past this is off the scale
_LEAP = 1e10  # if it comes after a gap of this factor
_EXTREME = 1e100  # beyond this and its inverse, Matplotlib's own sums overflow or round to zero
_MARGIN = 0.05


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", figsize=size)[1]


def as_written(text: Text) -> None:
    """Keep `text` from being read as maths or TeX, and find fonts for its letters."""
    families = list(text.get_fontfamily())
    words = visible(text.get_text())
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    for letter in sorted(set(words) - {"\n"}):
        if not font.get_char_index(ord(letter)) and (family := _family_with(letter)):
            families += [family] * (family not in families)
    text.set(text=words, parse_math=False, usetex=False, fontfamily=families)


@functools.cache
def _family_with(letter: str) -> str | None:
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        # Matplotlib's last resort has a box for every letter.
        if (entry.style, entry.weight) == ("normal", 400) and "Last Resort" not in entry.name:
            try:
                if font_manager.get_font(entry.fname).get_char_index(ord(letter)):
                    return entry.name
            except (OSError, RuntimeError):  # listed once, but since removed or unreadable
                continue
    return None


@dataclasses.dataclass(frozen=True)
class Scale:
    """Shows (number − `offset`) / `unit` from `low` to `high`, which are in those terms.

    `kind` is Matplotlib's name; "symlog" is linear within `knee` of zero. Numbers above `ceiling`
    are off the scale.
    """

    low: float
    high: float
    kind: str = "linear"
    knee: float = 1.0
    offset: float = 0.0
    unit: float = 1.0
    ceiling: float = math.inf
    whole: bool = False

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return numbers / self.unit - self.offset / self.unit

    def label(self, name: str) -> str:
        name = f"{name} − best" if self.offset else name
        return name if self.unit == 1 else f"{name}, in units of {self.unit:g}"

    def apply(self, axis: Axis, ticks: int = 6) -> None:
        side = axis.axis_name  # type: ignore[attr-defined]
        extras = {"linthresh": self.knee} if self.kind == "symlog" else {}
        getattr(axis.axes, f"set_{side}scale")(self.kind, **extras)
        getattr(axis.axes, f"set_{side}lim")(self._limits(axis))
        axis.set_minor_locator(NullLocator())
        decades = math.log10(self.high) - math.log10(self.low) if self.kind == "log" else math.inf
        if self.kind == "linear" or decades < 1:
            axis.set_major_locator(MaxNLocator(ticks - 1, steps=(1, 2, 5, 10), integer=self.whole))
            axis.set_major_formatter(ScalarFormatter())
        elif decades < 2:
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
        else:
            axis.set_major_locator(FixedLocator(self._powers(ticks)))

    def _limits(self, axis: Axis) -> tuple[float, float]:
        transform = axis.get_transform()
        low, high = transform.transform(np.array([self.low, self.high]))
        margin = _MARGIN * (high - low or abs(low) or 1)
        with np.errstate(over="ignore"):
            low, high = transform.inverted().transform(np.array([low - margin, high + margin]))
        return low if low or self.kind != "log" else self.low, min(high, np.finfo(float).max)

    def _powers(self, ticks: int) -> list[float]:
        """About so many powers of ten, and zero."""
        least = math.log10(self.low if self.kind == "log" else self.knee)
        tops = {s: math.log10(end) for s, end in ((-1, -self.low), (1, self.high)) if end > 0}
        step = max(math.ceil(sum(max(top - least, 0) for top in tops.values()) / (ticks - 1)), 1)
        least += (self.kind == "symlog") * (step - 1) * 0.6  # clear of the zero
        powers = [
            sign * 10.0**power
            for sign, top in tops.items()
            for power in range(math.ceil(least / step) * step, math.floor(top) + 1, step)
        ]
        return sorted(powers + [0.0] * (self.kind == "symlog"))


def value_scale(run: Findings) -> Scale:
    """Linear if that shows the run; else logarithmic, in the value or in its gap to the best."""
    values = np.unique(run.values[~run.failed])
    if not len(values):
        return Scale(0, 1)
    best = values[0] if run.best is None else run.values[run.best]
    leaps = (values[1:] >= _PENALTY) & (values[1:] / _LEAP > np.abs(values[:-1]))
    leaps &= (values[:-1] >= best) & (values[:-1] > values[0])
    if leaps.any():
        values = values[: leaps.argmax() + 1]
    if values[0] > 0 and values[-1] / _MANY_TIMES > values[0]:
        return Scale(values[0], values[-1], "log", ceiling=values[-1])
    scale = dataclasses.replace(linear_scale(values[0], values[-1]), ceiling=values[-1])
    gaps = scale(values) - scale(best)
    sizes = np.abs(gaps[gaps != 0])
    if len(sizes) and sizes.max() / _MANY_TIMES > np.quantile(sizes, 0.25):
        knee = _power_below(max(np.quantile(sizes, 0.02), sizes.max() / _EXTREME))
        return Scale(gaps[0], gaps[-1], "symlog", knee, best, scale.unit, scale.ceiling)
    return scale


def coarse_value_scale(run: Findings) -> Scale:
    """`value_scale` without the last digits, which would crowd out the shape of the function."""
    scale = value_scale(run)
    if scale.kind == "linear":
        return scale
    sizes = np.abs(scale(run.values[run.values <= scale.ceiling]))
    knee = _power_below(max(np.quantile(sizes, 0.75, method="lower") / 10, sizes.max() / _EXTREME))
    finest = scale.low if scale.kind == "log" else scale.knee
    if not max(finest, 1 / _EXTREME) < knee < _EXTREME:
        return scale
    return dataclasses.replace(scale, kind="symlog", knee=knee, low=min(scale.low, 0))


def variable_scale(run: Findings, i: int) -> Scale:
    """Over the bounds of variable `i`, or over its points where the bounds give no scale."""
    region = run.problem.region
    x = run.xs[:, i]
    log = region.bounds.log[i]
    if region.guess is not None and region.unit_map.stretched[i]:
        x = np.r_[x, region.guess.centre[i]]
    else:
        x = np.r_[x, region.box.lower[i], region.box.upper[i]]
    if log:
        return Scale(x[x > 0].min(), x.max(), "log")
    scale = dataclasses.replace(linear_scale(x.min(), x.max()), whole=region.integers[i])
    size = region.guess.scales[i] if region.guess else 0
    if size and np.abs(x).max() / _MANY_TIMES > size:
        return dataclasses.replace(scale, kind="symlog", knee=_power_below(size / scale.unit))
    return scale


def linear_scale(low: float, high: float) -> Scale:
    size = max(abs(low), abs(high))
    unit = 1.0 if size == 0 or 1 / _EXTREME < size < _EXTREME else _power_below(size)
    return Scale(low / unit, high / unit, unit=unit)


def _power_below(size: float) -> float:
    return 10.0 ** max(math.floor(math.log10(size or 1e-300)), -300)
