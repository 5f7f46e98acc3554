"""What all plots share: axes to draw on, and users' text that stays text."""

import functools

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from cedagp_jax.analysis.wording import visible


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", figsize=size)[1]


def as_written(text: Text) -> None:
    """Keep `text` from being read as maths or TeX, and find fonts for its letters."""
    families, words = list(text.get_fontfamily()), visible(text.get_text())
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
