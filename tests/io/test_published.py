"""Event files as people publish them."""

import os
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gpdpfa import io
from gpdpfa._data.labels import shortened

NOON, DAY = 1_704_110_400, 86_400
EDGES = [(7, 2, 4, NOON), (7, 5, 3, NOON + DAY), (9, 5, 1, NOON + DAY), (8, 2, 5, NOON + 2 * DAY)]
BY_TARGET = [[1, 0], [0, 2], [1, 0]]
DAYS = pd.date_range("2024-01-01", periods=3)


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (tmp_path / "x").write_text("".join(f"{line}\n" for line in lines))
        return tmp_path / "x"

    return write


def edges(separator=",", rows=EDGES):
    return [separator.join(map(str, row)) for row in rows]


def cells(found):
    return found.X.toarray().tolist()


def totals(found):
    return dict(zip(found.features, found.X.sum(axis=0).tolist(), strict=True))


@pytest.mark.parametrize("separator", [",", "\t", " ", "|", "::"])
def test_a_first_row_that_holds_the_column_numbers_is_data(file, separator):
    assert cells(io.read_events(file(*edges(separator)), "4", "2")) == BY_TARGET


def test_a_first_row_that_counts_the_columns_is_ambiguous_until_header_says(file):
    path = file("1,2,3", "5,2,4", "5,6,4")
    with pytest.warns(UserWarning, match="--no-header"):
        assert totals(io.read_events(path, "3", "2")) == {"2": 1, "6": 1}
    assert totals(io.read_events(path, "3", "2", header=True)) == {"2": 1, "6": 1}
    assert totals(io.read_events(path, "3", "2", header=False)) == {"2": 2, "6": 1}


def test_a_number_beyond_the_columns_is_a_name(file):
    found = io.read_series(file("2019,2020", "3,4", "5,6"), "2019", "2020")
    assert cells(found) == [[4], [6]]


def test_a_wide_table_may_have_no_header(file):
    found = io.read_table(file("2024-01-01,3,4", "2024-01-02,5,6"), header=False)
    assert totals(found) == {"2": 8, "3": 10}


COMMENTS = {
    "SNAP": ["# Directed graph of letters", "# Nodes: 3 Edges: 3", "# From To Stars Time"],
    "KONECT": ["% asym positive", "% 4 5 5"],
    "commas": ["# Rated, dated, and, so, on", "# One, two, three, four, five"] * 3,
    "quotes": ['# Source: "The book", page 3', '# It is "cut short'],
    "slashes": ["// Made by a program", "// in another language"],
    "names": ["#from,to,stars,time"],
    "a licence": ["# All rights are reserved."] * 300,
}


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("name", COMMENTS)
def test_comments_are_left_out_and_noted(file, name, separator):
    found = io.read_events(file(*COMMENTS[name], *edges(separator)), "4", "2")
    assert cells(found) == BY_TARGET
    assert "line 1 is a comment" in found.notes[0]
    header = separator.join(["from", "to", "stars", "time"])
    found = io.read_events(file(*COMMENTS[name], header, *edges(separator)), "time", "to")
    assert cells(found) == BY_TARGET


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_header_may_be_a_comment(file, separator):
    header = "# " + separator.join(["from", "to", "stars", "time"])
    found = io.read_events(file("# Some ratings", header, *edges(separator)), "time", "to")
    assert cells(found) == BY_TARGET


@pytest.mark.parametrize("comment", ["# the second part", "# 7 5 3 1704110400"])
def test_a_comment_far_down_is_left_out_too(file, comment):
    path = file(*edges(" ", EDGES * 50), comment, *edges(" "))
    assert totals(io.read_events(path, "4", "2")) == {"2": 102, "5": 102}


def test_a_row_that_is_commented_out_gets_a_warning(file):
    with pytest.warns(UserWarning, match="line 5 is a comment"):
        assert cells(io.read_events(file(*edges(), f"#7,2,4,{NOON}"), "4", "2")) == BY_TARGET


def test_a_comment_as_wide_as_a_table_is_not_its_header(file):
    path = file("# Made in town, by hand, in spring", "day,a,b", "2024-01-01,3,4", "2024-01-02,5,6")
    assert totals(io.read_table(path)) == {"a": 8, "b": 10}


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("other", ["harbour", "#harbour", "%20"])
def test_hashtags_are_data(file, separator, other):
    rows = [("#rain", "2024-01-01"), (other, "2024-01-01"), ("#rain", "2024-01-02")]
    lines = edges(separator, rows)
    assert totals(io.read_events(file("# Tags", *lines), "2", "1")) == {"#rain": 2, other: 1}
    headed = file(f"tag{separator}day", *lines)
    assert totals(io.read_events(headed, "day", "tag")) == {"#rain": 2, other: 1}


@pytest.mark.parametrize("mark", ["#N/A", "#VALUE!", "########"])
def test_a_time_that_a_spreadsheet_lost_is_no_comment(file, mark):
    with pytest.raises(ValueError, match="line 3"):
        io.read_table(file("day,a", "2024-01-01,3", f"{mark},4", "2024-01-03,5"))


@pytest.mark.parametrize(("written", "given"), [("<SEP>",) * 2, ("||",) * 2, ("  ", r"\s+")])
def test_a_separator_may_be_several_characters(file, written, given):
    assert cells(io.read_events(file(*edges(written)), "4", "2", separator=given)) == BY_TARGET


def test_two_colons_in_a_cell_stay_there(file):
    path = file("day::who::note", '2024-01-01::"a::b"::x', "2024-01-02::c, d::y")
    assert totals(io.read_events(path, "day", "who")) == {"a::b": 1, "c, d": 1}
    path = file("2024-01-01 fe80::1", "2024-01-02 fe80::2")
    assert totals(io.read_events(path, "1", "2")) == {"fe80::1": 1, "fe80::2": 1}


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("last", ['Mix 12"', "Mix", '"Weird" Mix'])
def test_a_stray_quote_swallows_no_rows(file, separator, order, last):
    titles = ['"Night Ferry', "Low Tide", last]
    rows = [("day", "title"), *zip(DAYS.strftime("%F"), titles, strict=True)]
    path = file(*edges(separator, [row[::order] for row in rows]))
    with pytest.raises(ValueError, match=r"line 2.*--no-quoting"):
        io.read_events(path, "day", "title")
    assert totals(io.read_events(path, "day", "title", quoting=False)) == dict.fromkeys(titles, 1)


def test_a_text_of_several_lines_is_one_cell(file):
    path = file("time,text", '2024-01-01,"Rivers', 'Stones, rivers"', "2024-01-02,stones")
    assert totals(io.read_texts(path)) == {"rivers": 2, "stones": 2}
    path = file("time,text", '2024-01-01,"Rivers', '2023-05-06,rivers"', "2024-01-02,stones")
    assert cells(io.read_texts(path, quoting=True)) == [[2, 0], [0, 1]]


@pytest.mark.parametrize(
    ("name", "tail"),
    [("comma_separated_list_of_features", "0.1,0.0"), ("x", "0.1,-0.3,1e-2"), ("tags", "a,b,c")],
)
def test_the_last_name_may_stand_for_many_fields(file, name, tail):
    path = file(f"from,to,stars,time,{name}", *(f"{row},{tail}" for row in edges()))
    with pytest.warns(UserWarning, match="several fields"):
        assert cells(io.read_events(path, "time", "to")) == BY_TARGET


def test_an_unquoted_comma_is_no_such_tail(file):
    path = file("day,who,age", "2024-01-01,Smith, J,31", "2024-01-02,Jones, K,45")
    with pytest.raises(ValueError, match="line 2 has 4 fields"):
        io.read_events(path, "day", "who")


@pytest.mark.parametrize(
    "ids",
    [
        [2**60 + 1, 2**60 + 2, np.nan],
        np.array([2**24 + 1, 2**24, 5], np.float32),
        ["1.15292E+18", "1.15292E+18", "7"],
        ["1.152921504606847e+18", "", "7"],
    ],
)
def test_ids_that_were_floats_get_a_warning(ids):
    with pytest.warns(UserWarning, match="'post' has long numbers"):
        io.read_events(pd.DataFrame({"day": DAYS, "post": ids}), "day", "post")


def test_long_ids_are_whole_as_integers_and_in_doubt_in_a_workbook(tmp_path):
    log = pd.DataFrame({"day": DAYS, "post": 2**60 + np.arange(1, 4)})
    assert len(io.read_events(log, "day", "post").features) == 3
    log.astype({"post": str}).to_excel(tmp_path / "x.xlsx", index=False)
    assert len(io.read_events(tmp_path / "x.xlsx", "day", "post").features) == 3
    log.astype({"post": float}).to_excel(tmp_path / "x.xlsx", index=False)
    with pytest.warns(UserWarning, match="rounded"):
        io.read_events(tmp_path / "x.xlsx", "day", "post")


@pytest.mark.parametrize("kind", [list, tuple, np.array])
@pytest.mark.parametrize("saved", [None, "parquet", "json"])
def test_lists_of_tokens_are_joined(tmp_path, kind, saved):
    texts = pd.DataFrame({"time": DAYS, "text": [kind(["café", "river"] * n) for n in (600, 2, 1)]})
    if saved == "parquet":
        texts.to_parquet(tmp_path / "x")
    elif saved == "json":
        texts.to_json(tmp_path / "x", orient="records", date_format="iso")
    found = io.read_texts(tmp_path / "x" if saved else texts)
    assert totals(found) == {"café": 603, "river": 603}


def test_the_printout_of_an_array_gets_a_warning(tmp_path):
    texts = pd.DataFrame({"time": DAYS, "text": [np.array(["river"] * n) for n in (2, 2000, 1)]})
    texts.to_csv(tmp_path / "x", index=False)
    with pytest.warns(UserWarning, match="line 3 holds the printout"):
        io.read_texts(tmp_path / "x")


def test_a_list_is_no_label_and_bytes_are_text():
    with pytest.raises(ValueError, match="'tags' holds lists"):
        io.read_events(pd.DataFrame({"day": DAYS, "tags": [["a"], ["a", "b"], []]}), "day", "tags")
    log = pd.DataFrame({"day": DAYS, "tag": ["é".encode(), b"a", b"a"]})
    assert totals(io.read_events(log, "day", "tag")) == {"a": 2, "é": 1}


def test_seconds_from_a_start_get_a_hint():
    log = pd.DataFrame({"time": np.random.default_rng(0).integers(0, 7 * DAY, 2000)})
    with pytest.warns(UserWarning, match="--every.*--time-unit"):
        io.read_events(log, "time")
    assert len(io.read_events(log, "time", every=DAY).steps) == 7


@pytest.mark.parametrize("kind", [pa.date32(), pa.date64(), pa.timestamp("us", "UTC")])
def test_dates_in_arrow_s_types(kind):
    days = pd.arrays.ArrowExtensionArray(pa.array(DAYS).cast(kind))
    table = pd.DataFrame({"day": days, "a": [1, 2, 3]})
    assert list(io.read_table(table).steps) == list(DAYS)
    assert list(io.read_table(table.set_index("day")).steps) == list(DAYS)


@pytest.mark.parametrize(
    "spelling",
    [
        "%-m/%-d/%Y %-H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%b %-d, %Y at %-I:%M%p",
        "%a %b %d %T %Y",
        "%F %H-%M-%S",
        "%F_%H-%M",
        "%d.%m.%Y %H.%M",
        "%FT%H-%M-%S+0100",
    ],
)
def test_a_clock_is_read_beside_any_date(spelling):
    times = pd.date_range("2024-01-11", periods=100, freq="67min")
    found = io.read_events(pd.DataFrame({"time": times.strftime(spelling)}), "time", every="min")
    assert list(found.steps[found.X.nonzero()[0]]) == list(times)


@pytest.mark.parametrize(
    "spelling",
    [
        "%a {}/{}/%Y %H:%M",
        "%A, {}.{}.%Y %H:%M",
        "%H:%M {}/{}/%Y",
        "%I:%M %p, {}/{}/%y",
        "%H:%M on {}/{}/%Y",
        "%H:%M:%S +1100 {}-{}-%Y",
        "%a {}/{} %H:%M %Y",
        "{} {} %Y %H:%M",
        "{} / {} / %Y %H:%M",
    ],
)
@pytest.mark.parametrize("order", [("%d", "%m"), ("%m", "%d")])
def test_one_order_of_day_and_month_holds_wherever_the_date_stands(spelling, order):
    times = pd.date_range("2024-02-01 10:00", periods=40, freq="11h")
    log = pd.DataFrame({"time": times.strftime(spelling.format(*order))})
    found = io.read_events(log, "time", every="h")
    assert list(found.steps[found.X.nonzero()[0]]) == list(times)
    with pytest.raises(ValueError, match="--dayfirst"):
        io.read_events(log[:10], "time")


@pytest.mark.parametrize("text", ["13/02 10:30", "10.30.15 13/02/2024", "10-30-15 13/02/2024"])
def test_a_clock_is_not_taken_for_a_year(text):
    with pytest.raises(ValueError, match="not a time"):
        io.read_events(pd.DataFrame({"time": [text]}), "time")


def test_a_monthly_table_goes_into_days():
    table = pd.DataFrame({"a": [1, 2]}, pd.to_datetime(["2024-01-01", "2024-02-01"]))
    assert io.read_table(table, every="day").shape == (32, 1)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["St. Paul", "St Paul"], "by a full stop"),
        (["ABC", "\uff21\uff22\uff23"], "in the width"),
        (["ab", "AB"], "in letter case"),
    ],
)
def test_labels_that_look_alike_are_told(labels, words):
    with pytest.warns(UserWarning, match=words):
        io.read_events(pd.DataFrame({"day": DAYS[:2], "who": labels}), "day", "who")
    with pytest.warns(UserWarning, match=words):
        io.read_table(pd.DataFrame([[1, 5], [4, 2], [0, 1]], DAYS, labels))


def test_a_decimal_point_makes_another_label():
    log = pd.DataFrame({"day": DAYS[:2], "size": ["1.5", "15"]})
    assert io.read_events(log, "day", "size").notes == ()


def test_new_characters_and_joiners_are_shown_and_controls_are_not():
    for label in ("\U0001fae8\U0001faea", "\U0001f469\u200d\U0001f52c", "\u0645\u200c\u0631"):
        assert shortened(label, 40) == label
    assert shortened("a\x1b[2Jb\u202ec\x9b", 40) == "a [2Jb c"


@pytest.mark.parametrize("banner", ["%MatrixMarket", "%%matrixmarket", "%% MatrixMarket"])
def test_a_matrix_market_banner_as_people_write_it(file, banner):
    path = file(f"{banner} matrix coordinate integer general", "2 2 2", "1 1 3", "2 2 4")
    assert cells(io.read_matrix(path)) == [[3, 0], [0, 4]]


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet", "npy"])
def test_a_pipe_is_read(tmp_path, kind):
    table, saved = pd.DataFrame({"a": [4, 2, 3]}, DAYS), tmp_path / f"x.{kind}"
    if kind == "npy":
        np.save(saved, table)
    else:
        getattr(table, "to_parquet" if kind == "parquet" else "to_csv")(saved)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[saved.read_bytes()], daemon=True).start()
    read = io.read_matrix if kind == "npy" else io.read_table
    assert cells(read(pipe)) == [[4], [2], [3]]


def test_a_stray_quote_is_seen_beside_dates_in_words(file):
    path = file("day\ttitle", 'Jan 1 2024\t"Night', 'Feb 2 2024\tMix 12"', "Mar 3 2024\tTide")
    with pytest.raises(ValueError, match="--no-quoting"):
        io.read_events(path, "day", "title")


def test_under_a_header_a_marked_label_among_numbers_is_data(file):
    path = file("id,day", "#1,2024-01-01", "12,2024-01-02")
    assert totals(io.read_events(path, "day", "id")) == {"#1": 1, "12": 1}
