"""Public records with known periods. The files are not part of the project; docs/accuracy.md credits them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class RealRecord:
    """How to read (t, y[, yerr]) from a folder, the published periods, and the options of the fit."""

    read: Callable[[Path], Arrays]
    periods: tuple[float, ...]
    options: dict = field(default_factory=dict)


def columns(name: str, **options: object) -> Callable[[Path], Arrays]:
    return lambda folder: tuple(np.genfromtxt(folder / name, encoding="utf-8-sig", **options).T)


def ls_5039(folder: Path) -> Arrays:
    table = pd.read_csv(folder / "hess_ls5039.ecsv", comment="#", sep=r"\s+")
    return (
        ((table.time_min + table.time_max) / 2).to_numpy(),
        table.flux.to_numpy(),
        table.flux_err.to_numpy(),
    )


def mauna_loa(folder: Path) -> Arrays:
    table = pd.read_csv(folder / "mauna_loa_co2_weekly.csv")
    return pd.to_datetime(table.date.astype(str), format="%Y%m%d").to_numpy(), table.co2.to_numpy()


def rr_lyrae(folder: Path) -> Arrays:
    table = pd.read_csv(folder / "sdss_rrlyrae_1640797.txt", comment="#", sep=r"\s+", header=None)
    return tuple(table.loc[table[1] == "g", [0, 2, 3]].to_numpy().T)


def zw_229(folder: Path) -> Arrays:
    from astropy.io import fits

    table = fits.getdata(folder / "kepler_zw229_q7.fits", 1)
    return tuple(table[name].astype(float) for name in ("TIME", "SAP_FLUX", "SAP_FLUX_ERR"))


RECORDS = {
    "OGLE-LMC-LPV-00007": RealRecord(columns("ogle_lmc_lpv_00007.dat"), (16, 24)),
    "asthma": RealRecord(columns("cts_asthma.csv", delimiter=",", skip_header=1), (24,)),
    "LS 5039": RealRecord(ls_5039, (3.906,)),
    "RR Lyrae": RealRecord(rr_lyrae, (0.5638387,)),
    "LR04": RealRecord(columns("lr04_stack.csv", delimiter=",", skip_header=5, usecols=(0, 1, 2)), (41,)),
    "Mauna Loa": RealRecord(mauna_loa, (365.25, 182.62), {"mean": "linear"}),
    "Zw 229-15": RealRecord(zw_229, ()),
}
