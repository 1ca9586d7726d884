"""The plot of the fit by order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gpytorch_sde.plotting import style

if TYPE_CHECKING:
    from gpytorch_sde.results.estimate import Estimate

_LINEAR_RANGE = 10.0


def plot_orders(fit: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood of each order, less the highest, over bars for the probability of each p.

    The scale is linear for the first ten units and logarithmic beyond. The chosen order has a ring.
    """
    ax = style.prepare(ax, 4.6, 3.2)
    orders = fit.orders.assign(gap=fit.orders["log_likelihood"] - fit.orders["log_likelihood"].max())
    by_p = orders.groupby("p").agg({"gap": "max", "probability": "sum"})
    pure = orders[orders["q"] == 0]
    entries: dict[str, Any] = {}

    # The bars share the axes, in its own coordinates, so that a caller's layout gets no twin to place.
    entries["probability"] = ax.bar(
        by_p.index, by_p["probability"], 0.7, color=style.BAND, transform=ax.get_xaxis_transform()
    )
    if len(pure) < len(orders):
        ax.plot(
            orders["p"], orders["gap"], "o", color=style.MODEL, markersize=2, alpha=0.5, markeredgewidth=0
        )
        (entries["q = 0"],) = ax.plot(pure["p"], pure["gap"], color=style.MUTED, linewidth=0.9, dashes=(3, 2))
    (best,) = ax.plot(by_p.index, by_p["gap"], "o-", color=style.MODEL, markersize=3.5, linewidth=1.2)
    entries["best q" if len(pure) < len(orders) else "q = 0"] = best
    chosen = orders[orders["chosen"]]
    (entries[f"({fit.order[0]}, {fit.order[1]})"],) = ax.plot(
        chosen["p"],
        chosen["gap"],
        "o",
        color=style.ACCENT,
        markersize=9,
        fillstyle="none",
        markeredgewidth=1.3,
    )

    depth = max(-orders["gap"].min(), 1.0)
    ax.set_yscale("symlog", linthresh=_LINEAR_RANGE)
    ax.set_ylim(-depth * (1.4 if depth > _LINEAR_RANGE else 1.1), 0.15 * min(depth, _LINEAR_RANGE))
    if depth < 2 * _LINEAR_RANGE:
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 3) if depth < 1000 else (1,)
        ticks = [0, -5, *(-step * 10**power for power in range(1, 16) for step in steps)]
        ax.set_yticks([tick for tick in ticks if tick > -1.4 * depth])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}".replace("-", "\u2212")))
    margin = max(0.6, 3 - len(by_p) / 2)
    ax.set_xlim(by_p.index.min() - margin, by_p.index.max() + margin)
    ax.set_xticks(by_p.index[:: 1 + len(by_p) // 12])
    ax.set_xlabel("AR order p", fontsize=style.LABEL_SIZE)
    ax.set_ylabel("Δ log-likelihood", fontsize=style.LABEL_SIZE)
    _probability_scale(ax)
    style.legend_above(ax, entries)
    return ax


def _probability_scale(ax: Axes) -> None:
    scale = ax.inset_axes((1, 0, 1e-6, 1), ylim=(0, 1), xticks=[], yticks=[0, 0.5, 1])
    scale.yaxis.tick_right()
    scale.yaxis.set_label_position("right")
    scale.set_ylabel("Probability", fontsize=style.LABEL_SIZE)
    style.style_ticks(scale)
