import numpy as np
import pytest

import gpytorch_sde as sde
from examples.records import RECORDS


def peaks_of(name, reference_folder):
    record = RECORDS[name]
    return sde.SDEKernelFitter(**record.options).fit(*record.read(reference_folder / "data")).peaks


@pytest.mark.parametrize(("name", "tolerance"), [("asthma", 0.01), ("RR Lyrae", 2e-5)])
def test_strong_published_periods_are_certain(reference_folder, name, tolerance):
    peaks = peaks_of(name, reference_folder)
    assert peaks.probability[np.abs(peaks.period / RECORDS[name].periods[0] - 1) < tolerance].max() > 0.9


def test_orbit_of_ls_5039_is_told_from_its_daily_alias_by_its_shape(reference_folder):
    peaks = peaks_of("LS 5039", reference_folder)
    assert peaks.period[0] == pytest.approx(3.906, abs=0.005)
    assert peaks.probability[0] > 0.7
    assert peaks.harmonic_of[1] == peaks.frequency[0]


def test_weak_pulsation_of_the_red_giant_is_listed_as_doubtful(reference_folder):
    peaks = peaks_of("OGLE-LMC-LPV-00007", reference_folder)
    assert 0.1 < peaks.probability[peaks.period.between(15, 26)].max() < 0.9
