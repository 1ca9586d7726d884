import bz2
import gzip
import lzma

import numpy as np
import pytest

from gpytorch_sde.errors import InputError

T, Y, E = [1.5, 2.25, 4.0, 1007.5], [-3.5, 1250.75, 0.5, 2.0], [0.1, 0.2, 0.3, 0.25]
ROWS = "1.5,-3.5,0.1\n2.25,1250.75,0.2\n4,0.5,0.3\n1007.5,2,0.25\n"
CSV = "time,flux,flux_err\n" + ROWS
SPACED = ROWS.replace(",", "  ")
GERMAN = CSV.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "plain": CSV,
    "no header": ROWS,
    "old mac": CSV.replace("\n", "\r"),
    "windows": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": ("Messung bei 20 °C\n" + CSV).encode("cp1252"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "spaces": SPACED,
    "spaces and tabs": ROWS.replace(",", " \t", 3).replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands points": GERMAN.replace("1250", "1.250").replace("1007", "1.007"),
    "thousands spaces": GERMAN.replace("1250", "1\u202f250"),
    "thousands commas": CSV.replace("1250.75", '"1,250.75"'),
    "typographic minus": CSV.replace("-", "\u2212"),
    "fortran exponent": SPACED.replace("1250.75", "1.25075D+03"),
    "excel separator line": "sep=|\n" + CSV.replace(",", "|"),
    "markdown": "|time|flux|err|\n|---|---|---|\n|"
    + ROWS.strip().replace(",", "|").replace("\n", "|\n|")
    + "|",
    "titles": "Run 7, 12 May 2020,,\nlatitude,46.5,\n,,\n" + CSV,
    "title without header": "My star\n\n" + SPACED,
    "units row": "time,flux,flux_err\nd,mJy,mJy\n" + ROWS,
    "group row": "When,Measured,Measured\n" + CSV,
    "names with units": "Time (d)  flux (mJy)  flux_err (mJy)\n---- ---- ----\n" + SPACED,
    "commented header": "# made by hand\n# time flux err\n"
    + SPACED.replace("0.2\n", "0.2 # cloudy\n# 3 9 9\n"),
    "prose comment": "# flux vs time\n" + SPACED,
    "empty rows": CSV.replace("0.2\n", "0.2\n\n  \n,,\n") + ",,\n\n",
    "repeated header": CSV.replace("0.2\n", "0.2\ntime,flux,flux_err\n"),
    "footer": CSV + "Total,1249.75,0.85\nSource: our own\n",
    "remarks in some rows": "time,flux,err,remark\n" + ROWS.replace("0.2\n", '0.2,"windy,\nwet"\n'),
    "index column": ",time,flux,err\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS.split())),
    "reversed columns": "\n".join(",".join(row.split(",")[::-1]) for row in CSV.split()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(read, name):
    series = read(SPELLINGS[name])
    assert (series.t.tolist(), series.y.tolist(), series.yerr.tolist()) == (T, Y, E)
    assert series.dropped == {}


@pytest.mark.parametrize(
    ("text", "cause", "options", "y"),
    [
        ("t;y\n1;1.250\n2;980\n3;1.100\n", "--decimal", {"decimal": ","}, [1250, 980, 1100]),
        ("t;y\n1;1,250\n2;2,500\n3;1,100\n", "--decimal", {"decimal": ","}, [1.25, 2.5, 1.1]),
        ("t,y\n1,5\n2,<0.1\n3,7\n", "line 3, column 2 'y'.*--missing", {"missing": "<0.1"}, [5, 7]),
        ("t,y\nca. 1,5\n2,6\n3,7\n4,8\n", "line 2, column 1", {"missing": ["ca. 1"]}, [6, 7, 8]),
        ("t,y,err\n1,5\n2,6\n3,7\n4,8,1\n", "--pad-rows", {"pad_rows": True, "error": "none"}, [5, 6, 7, 8]),
        (
            "1 5\n2 6\n3 7\nSecond site, upper part\n1 8\n2 9\n",
            "line 4.*--skip-rows",
            {"skip_rows": 4},
            [8, 9],
        ),
        ("0,1\n0.5,7.5\n1.5,8.5\n", "--skip-rows 1", {"skip_rows": 1}, [7.5, 8.5]),
        ("1:5\n2:6\n3:7\n", "--separator", {"separator": ":"}, [5, 6, 7]),
        ("1,5\n2,-99\n3,-70\n4,-99\n5,60\n", "--missing=-99", {"missing": -99}, [5, -70, 60]),
        ("t,y\n1,0\n2,3\n3,99\n", "--missing none", {"missing": "none"}, [0, 3, 99]),
    ],
)
def test_an_unclear_file_names_the_option_that_settles_it(read, text, cause, options, y):
    with pytest.raises(InputError, match=cause):
        read(text)
    assert read(text, **options).y.tolist() == y


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,flux\n", "no rows"),
        ("1,2\na,b\nx,1,2\n", "a header but no rows"),
        ("flux\n1\n2\n3\n", "times and values"),
        (CSV.replace("1250.75", "1,250.75"), "line 3.*4 fields"),
        (CSV.replace("4,0.5", '4,"0,5"'), "line 4.*decimal mark"),
        (CSV.replace("4,0.5", "4,1_0"), "'1_0' is not a number"),
        (CSV.replace("4,0.5", "4,10²"), "not a number"),
        (CSV.replace("0.3", "-0.3"), "line 4.*negative"),
        ("1,5\n2,6\nbreak\n3,7\n4,8\n5,9\n", "line 1 looks like data"),
        ('{"t": [1, 2]}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "NUL byte"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "damaged"),
        ("1 " * 10**5, "limit"),
        ("1," * 6000, "limit of 5,000 columns"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_gap_in_aligned_text_does_not_shift_the_fields_after_it(read):
    rows = [(10 * i + 0.5, "" if i in (3, 4) else f"{-400.5 + i}", f"{i / 4}") for i in range(12)]
    text = "Notes, 2 of them:\n  Age     dD   Temp\n" + "".join(f"{t:5} {d:>7} {k:>6}\n" for t, d, k in rows)
    assert read(text, value="dD").y.tolist() == [float(d) for _, d, _ in rows if d]
    assert read(text, value="Temp").y.tolist() == [i / 4 for i in range(12)]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_a_row_that_closed_up_over_a_gap_is_dropped(read, separator):
    text = "t y err\n1.0 5.1 0.1\n2.0 0.2\n3.0 5.3 0.1\n4.0 5.4 0.1\n".replace(" ", separator)
    series = read(text)
    assert (series.y.tolist(), series.dropped) == ([5.1, 5.3, 5.4], {"too few fields": 1})


def test_dropped_rows_are_counted_by_reason(read):
    series = read("t,y,err\n1,5,1\n#N/A,6,1\n3,n/a,1\n4,inf,1\n5,-99.99,1\n6,7,\n7,8,1\n8,9,1\n")
    assert series.y.tolist() == [5, 8, 9]
    assert series.dropped == {"no time": 1, "no value": 2, "the missing-value code -99.99": 1, "no error": 1}
    assert "Dropped 5 of the rows" in repr(series)


def test_a_code_among_ordinary_values_is_a_value(read):
    assert read("t,y\n1,-120.5\n2,-99.9\n3,99\n4,130\n").y.tolist() == [-120.5, -99.9, 99, 130]
    assert read("t,y\n1,1\n2,2\n3,999\n", missing="none").y.tolist() == [1, 2, 999]


@pytest.mark.parametrize("late", ["9000,7", "9000,", "# 9000,7", "9000,-999"])
def test_a_long_table_is_read_like_a_short_one(read, late):
    rows = [f"{i},{i % 5}.5" for i in range(12_000)]
    rows[9000] = late
    series = read("A title\ntime (s),y\n" + "\n".join(rows))
    expected = [(i, 7 if i == 9000 else i % 5 + 0.5) for i in range(12_000) if i != 9000 or late == "9000,7"]
    assert (list(zip(series.t, series.y, strict=True)), series.time_unit) == (expected, "s")


LEVELS = [10 + (7 * row % 31) / 10 for row in range(30)]


def with_code(code):
    return "t,y\n" + "".join(f"{row},{code if row % 10 == 3 else y}\n" for row, y in enumerate(LEVELS))


@pytest.mark.parametrize("code", ["-999.25", "-9999999", "99999.9", "9999.999", "-1e34", "-2147483648"])
def test_longer_missing_codes_are_dropped(read, code):
    assert len(read(with_code(code))) == 27


@pytest.mark.parametrize("value", ["-1", "-8888", "65535", "10000", "10000000"])
def test_another_value_that_recurs_far_out_is_kept_with_a_note(read, value):
    series = read(with_code(value))
    assert len(series) == 30
    assert f"--missing={value} " in series.notes[0]
    assert len(read(with_code(value), missing=np.float32(value))) == 27
    assert not read(with_code(value), missing="none").notes


def test_a_floor_near_the_other_values_needs_no_note(read):
    assert not read(with_code(9)).notes


def test_numbers_above_a_table_are_not_its_first_row(read):
    body = "".join(f"{row}.5 {y}\n" for row, y in enumerate(LEVELS))
    assert read("Station 12 2020\n" + body).y.tolist() == LEVELS
    with pytest.raises(InputError, match=r"size of the table.*--skip-rows 1"):
        read("30 2\n" + body)
    assert len(read("30 2\n" + body, skip_rows=0)) == 31
