import numpy as np
import pytest

from nodeflow.data.table import TableError, read_table

ROLES = {"weight": "covariate", "heat": "input", "dose": "impulse"}
HEADER = "id,time,weight,heat,dose,x\n"


def read(tmp_path, text, **settings):
    (path := tmp_path / "t.csv").write_text(text)
    return read_table(path, "time", id_column="id", conditions=ROLES, **settings)


def test_conditions_are_kept_apart_from_the_values_and_merged_by_time(tmp_path):
    table = read(tmp_path, "ID;Time;Weight;Heat;Dose;x\na;2;;;0;4,5\na;0;70,5;1;;\na;2;70,5;3;10;\n")
    (series,) = table.series
    assert table.value_columns == ["x"]
    np.testing.assert_equal(series.values, [[np.nan], [4.5]])
    np.testing.assert_equal(series.conditions, {"weight": [70.5, 70.5], "heat": [1, 3], "dose": [np.nan, 10]})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,70,1,,1\nb,0,60,1,,1\na,1,71,,,2", r"row 4, column 'weight': '71' differs from '70' in row 2"),
        ("a,0,70,1,,1\nb,0,,1,,1", r"row 3, column 'weight': the empty cell leaves series 'b' without"),
        ("a,1,70,1,,1\na,0,70,,,1", r"row 3, column 'heat': .* without a value at the start of series 'a'"),
        ("a,0,70,1,5,1\na,0,70,1,5,", r"row 3, column 'dose': '5' is a second impulse at the time of row 2"),
        ("a,0,70,1,5 mg,1", r"row 2, column 'dose': '5 mg' is not a number"),
        ("a,0,70,1,,1\na,,,,5,", r"row 3, column 'time'"),
    ],
)
def test_a_wrong_condition_is_refused_by_row_and_column(tmp_path, rows, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, HEADER + rows)


def test_a_missing_column_names_the_setting_that_asks_for_it(tmp_path):
    with pytest.raises(TableError, match=r"no column 'dose'.*row 1.*--data.impulses"):
        read(tmp_path, "id,time,weight,heat,x\na,0,70,1,1")


@pytest.mark.parametrize("text", [HEADER + "a,0,70,1,5,", "id,time,weight,heat,dose\na,0,70,1,5"])
def test_measurements_may_be_lacking_only_if_that_is_allowed(tmp_path, text):
    assert np.isnan(read(tmp_path, text, value_columns=["x"], allow_empty=True).series[0].values).all()
    with pytest.raises(TableError, match="column 'x'"):
        read(tmp_path, text, value_columns=["x"])


def test_a_row_of_totals_does_not_become_a_subject_unnoticed(tmp_path):
    with pytest.warns(UserWarning, match="row 4 is read as a series called 'Total'"):
        read(tmp_path, HEADER + "a,0,70,1,5,1\na,1,70,1,5,2\nTotal,1,140,2,10,3")
