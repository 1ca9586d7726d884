import numpy as np
import pytest

from gpytorch_sde.data.arguments import gather
from gpytorch_sde.errors import InputError

fits = pytest.importorskip("astropy.io.fits")

pytestmark = pytest.mark.usefixtures("bundled_leap_seconds")

T = np.arange(0.0, 100, 10)
RATE = 5 + np.arange(10) % 3 / 2


def extension(name, header=(), **columns):
    made = [
        fits.Column(
            key, f"{np.size(cells[0])}D", "s" if key in ("TIME", "START", "STOP") else None, array=cells
        )
        for key, cells in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, fits.Header(dict(header)), name=name)


@pytest.fixture
def read_fits(read, written):
    def read_fits(*extensions, **options):
        return read(written(fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto), **options)

    return read_fits


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"TIMEZERO": 1000.0}, {"TIMEZERO": 1200.0}),
        ({}, {"TIMEZERI": 0, "TIMEZERF": 200 / 86400, "TIMEUNIT": "d"}),
        ({"MJDREF": 50814.0}, {"MJDREFI": 50814, "MJDREFF": 200 / 86400}),
        ({"BJDREFI": 2457000, "BJDREFF": 0.0}, {"BJDREFI": 2457000, "BJDREFF": 200 / 86400}),
        ({"MJDREF": 50814.0}, {"JDREF": 2450814.5, "TIMEZERO": 200.0}),
        ({"MJDREF": 5e4, "TIMESYS": "TT"}, {"MJDREF": 5e4, "TIMESYS": "TAI", "TIMEZERO": 200 - 32.184}),
        ({"TIMEDEL": 10.0}, {"TIMEDEL": 10.0, "TIMEPIXR": 0.0, "TIMEZERO": 195.0}),
    ],
)
def test_the_same_instants_in_two_files_are_one_time(read_fits, first, second):
    one = read_fits(extension("RATE", first, TIME=T, RATE=RATE))
    other = read_fits(extension("RATE", second, TIME=T - 200, RATE=RATE))
    t = gather({"soft": one, "hard": other}).t
    assert t[10:] == pytest.approx(t[:10], abs=1e-6)


def test_times_at_the_barycentre_are_not_joined_to_local_ones(read_fits):
    bands = {
        place: read_fits(extension("RATE", {"MJDREF": 5e4, "TIMEREF": place}, TIME=T, RATE=RATE))
        for place in ("LOCAL", "SOLARSYSTEM")
    }
    with pytest.raises(InputError, match="different places"):
        gather(bands)


def test_evenly_spaced_bins_need_no_column_of_times(read_fits):
    series = read_fits(extension("RATE", {"TIMEDEL": 10.0, "TIMEZERO": 7.0, "TIMEUNIT": "s"}, RATE=RATE))
    assert (series.t.tolist(), series.time_unit) == ((T + 7).tolist(), "s")


@pytest.mark.parametrize(("header", "shift"), [({}, 1000), ({"TIMEZERO": 1000.0}, 0), ({}, 0)])
def test_bins_without_exposure_or_outside_the_good_times_are_dropped(read_fits, header, shift):
    fraction = [1, 0, 1, 1, 0.3, 1, 1, 1, 1, 1]
    curve = extension("RATE", {"TIMEZERO": 1000.0}, TIME=T, RATE=RATE, FRACEXP=fraction)
    good = extension("GTI", header, START=np.array([-5, 65]) + shift, STOP=np.array([38, 85]) + shift)
    series = read_fits(curve, good)
    assert (series.t - 1000).tolist() == [0, 20, 30, 40, 70, 80]
    assert list(series.dropped.values()) == [1, 3]
    assert len(read_fits(curve, good, quality="none")) == 10


def test_each_band_of_a_vector_has_its_own_exposure(read_fits):
    fraction = np.ones((10, 2))
    fraction[3, 1] = 0
    curve = extension("RATE", TIME=T, RATE=np.c_[RATE, 2 * RATE], FRACEXP=fraction)
    assert read_fits(curve, band=1).y.tolist() == RATE.tolist()
    assert read_fits(curve, band=2).y.tolist() == np.delete(2 * RATE, 3).tolist()


@pytest.mark.parametrize(
    ("telescope", "quality", "bad"),
    [
        ("Kepler", None, 1130799),
        ("K2", "hard", 1664431),
        ("TESS", "default", 17087),
        ("TESS", "hard", 24319),
        ("TESS", "hardest", 2**21 - 1),
        ("TESS", "QUALITY:175", 175),
        ("TESS", "none", 0),
        ("Another", None, 2**21 - 1),
    ],
)
def test_quality_masks(read_fits, telescope, quality, bad):
    flags = np.append(0, 2 ** np.arange(21))
    curve = extension("LIGHTCURVE", {"TELESCOP": telescope}, TIME=flags, FLUX=flags % 7, QUALITY=flags)
    assert read_fits(curve, quality=quality).t.sum() == 2**21 - 1 - bad


def test_a_mask_needs_its_mission(read):
    with pytest.raises(InputError, match="Kepler or TESS"):
        read("t,y,quality\n1,5,0\n2,6,4\n", quality="hard")


def test_a_mask_of_bits_needs_its_column(read):
    with pytest.raises(InputError, match="--quality quality:175"):
        read("t,y,quality\n1,5,0\n2,6,4\n", quality=175)


def test_the_time_of_a_light_curve_has_no_rivals(read_fits):
    bins = {"TIME_BIN": np.arange(10), "TIME_MIN": T - 2, "TIME": T, "TIME_MAX": T + 8}
    assert read_fits(extension("LIGHTCURVE", **bins, COUNT_RATE=RATE)).t.tolist() == T.tolist()
