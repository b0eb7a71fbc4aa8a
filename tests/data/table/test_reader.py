import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

from nodeflow.data.table import TableError, TableFormat, TimeFormat, decoding, read_table, write_csv

NAN = float("nan")
DAY = 86_400
CLEAN = "id,t,x,y\nb,2,1.5,\na,0.5,-2.25,1200.5\nb,1,3,4\n"
SERIES = [("a", [0.5], [[-2.25, 1200.5]]), ("b", [1, 2], [[3, 4], [1.5, NAN]])]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, values=("x", "y"), id_column="id", **format):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, "t", values, id_column, format=TableFormat(**format))

    return read


@pytest.fixture
def read_times(read):
    def read_times(*cells, **format):
        table = read("t;x\n" + "".join(f"{cell};1\n" for cell in cells), ["x"], None, **format)
        return table.series[0].times, table.time_format

    return read_times


def contents(table):
    return [(series.id, series.times.tolist(), series.values.tolist()) for series in table.series]


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "legacy title": ("Измерения\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "# id t x y\n  b  2   1.5  nan\n  a 0.5 -2.25 1200.5\n  b 1 3 4\n",
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponents": CLEAN.replace("0.5,", "5E-01,"),
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": CLEAN.replace("a,", ' "a" ,'),
    "letter case": CLEAN.replace("id,t,x,y", "ID,T,X,Y"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "title and comments": 'Plot of x and y over t by id\n# the 5" tube, t, x\nt,seconds\n\n'
    + CLEAN
    + "# end\n",
    "commented header": "# " + CLEAN,
    "repeated header": CLEAN.replace("b,1", "id,t,x,y\nb,1"),
    "one time in two rows": CLEAN.replace("b,1,3,4", "b,1,3,\nb,1,3,4"),
    **{
        f"missing as {na}": CLEAN.replace("1.5,", f"1.5,{na}")
        for na in ("NA", "n/a", "NaN", "#N/A", "-", "NULL")
    },
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    np.testing.assert_equal(contents(read(content)), SERIES)


REFUSED = [
    ("", "the file is empty"),
    ("id,t,x,y\n", "no rows below the header"),
    (b"PK\x03\x04rest", "workbook"),
    (CLEAN.encode("utf-16")[:-1], "row 4 is not valid utf-16"),
    (CLEAN.replace("x", "z"), "no column 'x'. The header seems to be row 1: 'id', 't', 'z', 'y'"),
    ("id,t,x,x,y\na,1,2,3,4\n", "2 columns called 'x'"),
    ("id,t,x,y\na,1,2,\n", "column 'y' has no values"),
    ("Title\n\n" + CLEAN.replace("-2.25", "<0.1"), "row 5, column 'x': '<0.1' is not a number"),
    (CLEAN.replace("-2.25", "inf"), "row 3, column 'x': 'inf' is not a number"),
    (CLEAN.replace("-2.25", "1e999"), "row 3, column 'x': '1e999' is too large"),
    (CLEAN.replace("-2.25", "-2,25"), "row 3 has 5 cells, but the header has 4"),
    (CLEAN.replace("-2.25,", ""), "row 3 has 3 cells"),
    (CLEAN.replace("-2.25", '"-2,25"'), "row 3, column 'x': '-2,25' does not go with the decimal mark '.'"),
    (CLEAN.replace("1200.5", '"1200.5'), "row 3 has a quote that is not closed"),
    (CLEAN + "Total,,2.25,1204.5\n", "row 5, column 't': the empty cell is no time"),
    (CLEAN + "# c,3,1,1\n", "row 5 starts with # like a note"),
    ("n,id,t,x,y\n1,a,1,1,1\n#2,a,2,99,1\n", "row 3 starts with # like a note"),
    ("id,t,x,y\na,31/12/68,1,1\na,31/01/69,1,1\n", "row 2, column 't': '31/12/68' leaves its century open"),
    (CLEAN + ",3,1,1\n", "row 5, column 'id': the empty cell is no id"),
    (CLEAN + "b,2.0,7,1\n", "row 5, column 'x': '7' is a second value for the time of row 2"),
    ("id;t;x;y\na;1;950;1\na;2;1.234;1\n", "row 3, column 'x': '1.234' is ambiguous"),
    (
        "id,t,x,y\na,01/02/2024,1,1\na,03/02/2024,1,1\n",
        "row 2, column 't': '01/02/2024' is an ambiguous date",
    ),
    (
        "id,t,x,y\na,13/02/2024,1,1\na,02/14/2024,1,1\n",
        "row 3, column 't': '02/14/2024' is not a number or a date",
    ),
    ("id,t,x,y\na,2024-02-28,1,1\na,2024-02-30,1,1\n", "row 3, column 't': '2024-02-30' is not"),
    ("id,t,x,y\na,2024-02-28,1,1\na,today,1,1\n", "row 3, column 't': 'today' is not"),
    ("id,t,x,y\na,2024-02-28 10:00Z,1,1\na,2024-02-28 12:00,1,1\n", "row 3, column 't'"),
    (CLEAN.replace("a,", "Анна,").encode("cp1251"), "--data.format.encoding"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_wrong_or_ambiguous_file_is_refused_with_its_place(read, content, message):
    with pytest.raises(TableError, match=r"table\.csv: .*" + re.escape(message)):
        read(content)


def test_a_byte_order_mark_does_not_shift_the_row_of_a_bad_byte(read):
    with pytest.raises(TableError, match="row 5 is not valid utf-8-sig"):
        read(CLEAN.encode("utf-8-sig") + b"\xff,1,1,1\n", encoding="utf-8-sig")


def test_missing_and_oversized_files_are_refused(read, tmp_path, monkeypatch):
    with pytest.raises(TableError, match="no such file"):
        read_table(tmp_path / "absent.csv", "t")
    monkeypatch.setattr(decoding, "MAX_BYTES", 10)
    with pytest.raises(TableError, match="limit"):
        read(CLEAN)


def test_settings_settle_what_is_ambiguous(read, read_times):
    assert read(CLEAN.replace("a,", "Анна,").encode("cp1251"), encoding="cp1251").series[1].id == "Анна"
    assert read("id;t;x;y\na;1;1.234;1\n", decimal=",").series[0].values[0, 0] == 1234
    assert read(CLEAN + "b,2,2.5,1\n", duplicates="mean").series[1].values[1].tolist() == [2, 1]
    assert np.isnan(read(CLEAN + "c,1,-999.0,LOD\n", missing=[-999, "lod"]).series[2].values).all()
    np.testing.assert_equal(contents(read(CLEAN.replace(",", "~"), delimiter="~")), SERIES)
    assert np.diff(read_times("01/02/2024", "03/02/2024", date_format="%d/%m/%Y")[0]) == 2 * DAY
    assert np.diff(read_times("20240131", "20240201", date_format="number")[0]) == 70


def test_another_column_settles_the_decimal_mark(read):
    assert read("id;t;x;y\na;1;1.234;0,5\n").series[0].values.tolist() == [[1234, 0.5]]
    assert read("id;t;x;y\na;1;1.234;0.5\n").series[0].values.tolist() == [[1.234, 0.5]]


def test_an_empty_column_can_be_allowed(tmp_path):
    (tmp_path / "new.csv").write_text("t,x,y\n1,2,\n")
    table = read_table(tmp_path / "new.csv", "t", ["x", "y"], allow_empty=True)
    np.testing.assert_equal(table.series[0].values, [[2, NAN]])


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="cp1252"):
        assert read(CLEAN.replace("a,", "Zoë,").encode("cp1252")).series[0].id == "Zoë"


def test_ids_stay_text_and_sort_naturally(read):
    table = read("id,t,x,y\n" + "".join(f"{name},1,1,1\n" for name in ("p10", "NA", "7", "p9", "007")))
    assert [series.id for series in table.series] == ["007", "7", "NA", "p9", "p10"]


def test_a_hash_sign_is_data_if_it_is_quoted_or_starts_every_row(read):
    assert [series.id for series in read("id,t,x,y\n#1,1,1,1\n#2,1,1,1\n").series] == ["#1", "#2"]
    assert read(CLEAN + '"#3",1,1,1\n').series[0].id == "#3"
    np.testing.assert_equal(read("x,y,t,id\n#N/A,1,1,a\n2,3,2,a\n").series[0].values, [[NAN, 1], [2, 3]])


@pytest.mark.parametrize("cell", ["12%", "$5", "70.5 kg", "21°C"])
def test_a_column_with_units_is_not_left_out_silently(read, cell):
    with pytest.warns(UserWarning, match="column 'y' is left out"):
        assert read(f"id,t,x,y\na,1,2,{cell}\n", values=None).value_columns == ["x"]


def test_one_missing_code_is_not_taken_for_a_list_of_its_characters():
    with pytest.raises(TypeError, match="must be a list"):
        TableFormat(missing="-999")


def test_ids_that_differ_only_in_case_draw_a_warning(read):
    with pytest.warns(UserWarning, match="'b' and 'B' are read as two series"):
        assert len(read(CLEAN + "B,5,1,1\n").series) == 3


def with_ids(*ids):
    return CLEAN + "".join(f'"{name}",5,1,1\n' for name in ids)


@pytest.mark.parametrize(
    "pair",
    [
        *("Anna|Anna.", "Anna Lee|anna  lee", "Anna-Lee|Anna_Lee", "O'Neil|O\u2019Neil", "José|Jose"),
        *("Müller|Mueller", "Muller|Müller", "Søren|Soren", "007|7", "P01|p1", "A-1|A1", "No. 1|No.01"),
        *("1-2|1_2", "7|7.", "\uff21\uff11|A1"),
    ],
)
def test_two_spellings_of_an_id_draw_a_warning_that_names_both(read, pair):
    first, second = pair.split("|")
    with pytest.warns(UserWarning, match=re.escape(f"{first!r} and {second!r} are read as two series")):
        assert len(read(with_ids(first, second)).series) == 4


def test_the_warning_names_further_pairs_and_counts_the_rest(read):
    with pytest.warns(UserWarning, match="So are 'p1' and 'P1'; .* There are 7 such pairs"):
        read(with_ids(*(f"{letter}{number}" for number in range(7) for letter in "pP")))


@pytest.mark.filterwarnings("error")
def test_ids_that_differ_in_meaning_draw_no_warning(read):
    ids = [
        "1.1",
        "11",
        "1.01",
        "1.10",
        "1",
        "-1",
        ".1",
        "10",
        "100",
        "1-11",
        "11-1",
        "A+",
        "A-",
        "a'",
        "T=5",
        "T=-5",
        "x_1",
        "x_-1",
        "Anna",
        "Anne",
        "か",
        "が",
        "и",
        "й",
        "?",
        "!",
    ]
    assert len(read(with_ids(*ids)).series) == len(ids) + 2


def test_value_columns_default_to_the_named_columns_of_numbers(read):
    assert read(",id,t,note,X,empty\n0,a,1,fine,2,\n", values=None).value_columns == ["X"]
    with pytest.raises(TableError, match="'2o' is not a number"):
        read("id,t,x,y\na,1,2,1\na,2,2o,1\n", values=None)


@pytest.mark.parametrize(
    ("cells", "gap"),
    [
        (["2024-01-31", "2024-02-02"], 2 * DAY),
        (["31/01/2024", "02/02/2024"], 2 * DAY),
        (["01/31/24", "02/02/24"], 2 * DAY),
        (["12/31/99", "01/01/00"], DAY),
        (["31-January-2024 10:00+01:00", "31-January-2024 11:00+01:00"], 3600),
        (["01.02.2024", "03.02.2024"], 2 * DAY),
        (["31 Jan 2024", "02 Feb 2024"], 2 * DAY),
        (["20240131", "20240202"], 2 * DAY),
        (["2024-02", "2024-03"], 29 * DAY),
        (["2024-01-31T23:59:59.500000", "2024-02-01T00:00:00.250000"], 0.75),
        (["2024-01-31T10:00:00Z", "2024-01-31T11:00:00Z"], 3600),
        (["2024-01-31 10:00-05:00", "2024-01-31 11:00-05:00"], 3600),
        (["01/31/2024 11:30 AM", "01/31/2024 01:00 PM"], 5400),
        (["1850-01-01", "1850-01-02"], DAY),
        (["08:30:00", "36:00:00.5"], 99_000.5),
        ([1e-12, 3e-12], 2e-12),
        ([1_700_000_000_001, 1_700_000_000_003], 2),
    ],
    ids=str,
)
def test_times_are_written_back_as_they_came(read_times, cells, gap):
    times, time_format = read_times(*cells)
    assert times[1] - times[0] == pytest.approx(gap, rel=1e-12, abs=0)
    assert TimeFormat(**dataclasses.asdict(time_format)).format(times) == cells


def test_utc_offsets_count_across_a_clock_change(read_times):
    times, _ = read_times("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00")
    assert times.tolist() == [1_711_845_000, 1_711_848_600]


def test_a_time_of_day_may_be_left_out_at_midnight(read_times):
    times, time_format = read_times("2024-01-31", "2024-01-31 06:00")
    assert time_format.format(times) == ["2024-01-31 00:00", "2024-01-31 06:00"]


def test_a_finer_grid_gets_a_finer_format():
    assert TimeFormat("date", "%d.%m.%Y").format([0, 90]) == ["01.01.1970 00:00:00", "01.01.1970 00:01:30"]
    assert TimeFormat("date", "%Y-%m").format([DAY]) == ["1970-01-02"]
    assert TimeFormat("date", "%Y").format([31 * DAY]) == ["1970-02"]
    assert TimeFormat("date", "%Y-%m-%d %H").format([1800]) == ["1970-01-01 00:30"]
    assert TimeFormat().format([0.1 + 0.2, 2.0]) == [0.3, 2]


def test_durations_take_units_only_where_times_have_them():
    dates = TimeFormat("date", "%Y-%m-%d")
    assert [dates.duration(length) for length in (2, "12h", "15 min", "2 weeks")] == [
        2 * DAY,
        DAY / 2,
        900,
        14 * DAY,
    ]
    assert TimeFormat().duration("1e-3") == 0.001
    with pytest.raises(ValueError, match="plain numbers"):
        TimeFormat().duration("3d")
    with pytest.raises(ValueError, match="not a length of time"):
        dates.duration("3m")


def test_written_text_cannot_become_a_formula_and_reads_back(tmp_path):
    ids = ["=1+1", "@x", "-a", "+b", "-1", 'Zoë, "Z"']
    path = tmp_path / "new" / "out.csv"
    write_csv(path, pd.DataFrame({"id": ids, "t": -1.5, "=x": [0.1, 1 / 3, NAN, 1e-20, -4, 5]}))
    written = pd.read_csv(path)
    assert list(written) == ["id", "t", "'=x"]
    assert written["id"].tolist() == ["'=1+1", "'@x", "'-a", "'+b", "-1", 'Zoë, "Z"']
    values = {series.id: series.values.item() for series in read_table(path, "t", id_column="id").series}
    np.testing.assert_equal([values[name] for name in ids], [0.1, 1 / 3, NAN, 1e-20, -4, 5])
    assert list(path.parent.iterdir()) == [path]
