from dataclasses import fields

from gpytorch_sde.io.options import ReadOptions


def test_a_long_table_knows_every_option_of_the_reader():
    """`Layout` would ignore a new option in silence: make it obey or refuse the option, then list it here."""
    assert {option.name for option in fields(ReadOptions)} == {
        *("time", "value", "error", "band", "band_column", "quality", "covariates", "group", "exposure"),
        *("missing", "drop_limits", "log", "error_unit", "time_unit", "date_order", "date_format"),
        *("timezone", "separator", "decimal", "encoding", "skip_rows", "pad_rows", "sheet"),
    }
