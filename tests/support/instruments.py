"""A series with all that a mean can hold, and dense answers for its fit."""

import numpy as np
import pandas as pd

from tests.support.fits import covariance

PERIOD = 11.0
OFFSETS, NOISES = {"a": 5.0, "b": 8.0, "c": 4.0}, {"a": 0.1, "b": 0.6, "c": 0.3}
NAMES = ["mean", "slope", "offset[b]", "offset[c]", "cos(11)", "sin(11)", "heat", "wind"]


def campaign(seed=0, n=120):
    """Return a table in random row order: red noise on a line, a cycle, two covariates and three sites."""
    rng = np.random.default_rng(seed)
    t, site = 1000 + rng.uniform(0, 150, n), rng.choice(list(OFFSETS), n)
    process, heat = (np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / 6)) @ rng.standard_normal((n, 2))).T
    table = pd.DataFrame({"t": t, "site": site, "heat": 20 + heat, "wind": rng.normal(0, 100, n)})
    table["yerr"] = rng.uniform(0.05, 0.15, n)
    mean = table.site.map(OFFSETS) + 0.02 * t + np.cos(2 * np.pi * t / PERIOD) + 1.5 * table.heat
    table["y"] = rng.normal(mean + process, np.hypot(table.yerr, table.site.map(NOISES)))
    return table


def arguments(table):
    """Return the arguments of `fit` for such a table."""
    return {"t": table.t, "y": table.y, "yerr": table.yerr, **labels(table)}


def labels(table):
    return {"covariates": table[["heat", "wind"]], "group": table.site}


def design(table, centre):
    """Return the columns of `NAMES`."""
    phase = 2 * np.pi * table.t / PERIOD
    sites = [table.site == "b", table.site == "c"]
    columns = [
        np.ones(len(table)),
        table.t - centre,
        *sites,
        np.cos(phase),
        np.sin(phase),
        table.heat,
        table.wind,
    ]
    return np.column_stack(columns).astype(float)


def centre_of(table):
    return (table.t.min() + table.t.max()) / 2


def noisy_covariance(fit, table):
    t, white = table.t.to_numpy(), fit.groups.noise_variance[table.site].to_numpy()
    return covariance(fit, t, t) + np.diag(white + table.yerr**2)


def least_squares(matrix, columns, y):
    """Return the generalised least-squares coefficients and their covariance."""
    weighted = np.linalg.solve(matrix, columns)
    doubt = np.linalg.inv(columns.T @ weighted)
    return doubt @ weighted.T @ y, doubt
