"""A cross-spectrum in one row of a table, and in a few printed lines."""

from collections.abc import Iterator
from typing import Any

from gpytorch_sde.results.cross import RELATED, CrossEstimate
from gpytorch_sde.results.features import with_intervals

POSSIBLE = 0.5
"""The probability of a relation under which nothing more is said of it."""

_AT_STRONGEST = with_intervals("coherence", "phase", "lag")


def summary_row(cross: CrossEstimate) -> dict[str, Any]:
    """Build `CrossSpectrum.summary`."""
    lower, upper = cross.delay_interval()
    relation = {"delay": cross.delay, "delay_lower": lower, "delay_upper": upper}
    relation["correlation"] = cross.correlation
    strongest = cross.table(cross.strongest_frequency).iloc[0]
    relation |= {name: float(strongest[name]) for name in ("period", *_AT_STRONGEST)}
    return {
        "n_a": len(cross.series[0].t),
        "n_b": len(cross.series[1].t),
        "probability": cross.probability,
        **(relation if cross.probability > POSSIBLE else dict.fromkeys(relation)),
        "n_outliers": sum(cross.outliers),
        "warnings": " ".join(cross.warnings) or None,
    }


def facts(cross: CrossEstimate) -> Iterator[tuple[str, str]]:
    """Yield the names and the texts of the printed lines."""
    row, data = summary_row(cross), cross.series[0]
    unit = f" {data.time_unit}" if data.time_unit else ""

    def spread(name: str, form: str, after: str = "") -> str:
        return f"{row[name]:{form}}{after} ({row[f'{name}_lower']:{form}} to {row[f'{name}_upper']:{form}})"

    aside = f" ({row['n_outliers']} set aside as outliers)" * bool(row["n_outliers"])
    yield "points", f"{row['n_a']} and {row['n_b']}{aside}"
    verdict = (
        "yes" if cross.probability > RELATED else "perhaps" if cross.probability > POSSIBLE else "not shown"
    )
    yield "related", f"{verdict}, probability {cross.probability:.2f}"
    if row["delay"] is not None:
        sense = "b is older than a by" if data.holds_ages else "b follows a by"
        yield (
            "delay",
            f"{sense} {spread('delay', 'z.4g', unit)}, with a correlation of {row['correlation']:.2f}",
        )
        yield "most shared", f"around a period of {row['period']:.3g}{unit}"
        yield "coherence there", spread("coherence", ".2f")
        yield "phase there", spread("phase", "z.2f", " rad")
    yield from (("warning", message) for message in cross.warnings)
