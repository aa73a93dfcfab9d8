"""What all figures share."""

import math
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

DATA, MODEL, OTHER, FAINT = "#222222", "#0b63ad", "#d55e00", "#9a9a9a"
RIVALS = ("#009e73", "#cc79a7", "#e69f00")


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def dots(ax: Axes, x: Any, y: Any, color: str = DATA, **options: Any) -> None:
    many = len(x) > 400
    ax.plot(x, y, "o", ms=1.3 if many else 2.8, mew=0, color=color, alpha=0.75, rasterized=len(x) > 3000, **options)


def band(ax: Axes, x: Any, lower: Any, upper: Any, color: str, **options: Any) -> None:
    ax.fill_between(x, lower, upper, color=color, alpha=0.18, lw=0, rasterized=len(x) > 3000, **options)


def plain_ticks(ax: Axes) -> None:
    """For a logarithmic y axis: ordinary numbers, and enough of them over a narrow range."""
    decades = math.log10(ax.get_ylim()[1] / ax.get_ylim()[0])
    steps = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
    ax.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter=NullFormatter())


def finish(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Names come from users' files, so a dollar sign in one is never mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title if len(title) < 50 else title[:47] + "...", parse_math=False, fontsize="medium", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    texts: Iterable[Any] = (
        ax.legend(frameon=False, fontsize="small").get_texts() if ax.get_legend_handles_labels()[0] else ()
    )
    for text in texts:
        text.set_parse_math(False)
    return ax
