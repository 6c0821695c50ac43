import gzip
import io as streams

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from gpdpfa import io

LOG = """date,city,count
2024-01-13,Zürich,1200
2024-01-16,NA,3
2024-01-13,007,2
2024-01-13,Zürich,1
"""
EXPECTED = [[2, 0, 1201], [0, 0, 0], [0, 0, 0], [0, 3, 0]]
FRAME = pd.read_csv(streams.StringIO(LOG), keep_default_na=False, parse_dates=["date"])


@pytest.fixture
def file(tmp_path):
    def write(content, name="x.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def check_log(source, **options):
    found = io.read_events(source, "date", "city", "count", **options)
    assert found.features.tolist() == ["007", "NA", "Zürich"]
    assert found.steps.equals(pd.date_range("2024-01-13", periods=4))
    assert (found.X.toarray().tolist(), found.missing) == (EXPECTED, None)


def dated(spelling):
    return LOG.replace("2024-01-13", spelling.format(13)).replace("2024-01-16", spelling.format(16))


SAVED = {
    "clean": LOG,
    "mark": LOG.encode("utf-8-sig"),
    "utf-16": LOG.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": LOG.encode("utf-16-le"),
    "gzip": gzip.compress(LOG.encode()),
    "windows lines": LOG.replace("\n", "\r\n"),
    "mac lines": LOG.replace("\n", "\r"),
    "semicolons": LOG.replace(",", ";").replace("1200", "1.200"),
    "spaces": LOG.replace(",", "   "),
    "separator hint": "sep=|\n" + LOG.replace(",", "|"),
    "title": "Events, by city\n\n" + LOG,
    "blank rows": LOG.replace("\n", "\n,,\n \n"),
    "header case": LOG.replace("date,city", " DATE , City"),
    "joined files": LOG.replace("2024-01-16", "date,city,count\n2024-01-16"),
    "thousands": LOG.replace("1200", '"1,200"'),
    "narrow spaces": LOG.replace("1200", "1\u202f200"),
    "whole floats": LOG.replace("1200", "1.2e3").replace(",3", ",3.0"),
    "decomposed accent": LOG.replace("ü", "u\u0308", 1),
    **{
        s: dated(s)
        for s in (
            "{}/01/2024",
            "1/{}/24",
            "{}.01.2024",
            "2024/1/{}",
            "{} Jan 2024",
            '"January {}, 2024"',
            "202401{}",
            "2024-01-{}T00:00:00Z",
        )
    },
}


@pytest.mark.parametrize("name", SAVED)
def test_a_log_as_people_save_it(file, name):
    check_log(file(SAVED[name]))


def test_a_windows_code_page_is_read_with_a_warning(file):
    with pytest.warns(UserWarning, match="line 2.*--encoding"):
        check_log(file(LOG.encode("cp1252")))
    check_log(file(LOG.encode("cp850")), encoding="cp850")
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        check_log(file(LOG.replace("Zürich", "Москва").encode("cp1251")))


@pytest.mark.parametrize("content", ["a,b,day\n1,2,2024-01-13\n", ",,day,a,b\n,,2024-01-13,1,2\n"])
def test_a_tables_dates_need_not_come_first(file, content):
    found = io.read_table(file(content))
    assert (found.features.tolist(), found.X.toarray().tolist()) == (["a", "b"], [[1, 2]])


def test_workbooks_parquet_and_frames(tmp_path):
    FRAME.to_excel(tmp_path / "x.xlsx", index=False, startrow=2)
    FRAME.to_parquet(tmp_path / "x.parquet")
    FRAME.set_index("date").to_parquet(tmp_path / "indexed.parquet")
    for source in (*tmp_path.iterdir(), FRAME, FRAME[::-1], FRAME.set_index("date")):
        check_log(source)


def test_chunks_change_nothing_and_the_whole_file_settles_the_day(file, monkeypatch):
    monkeypatch.setattr("gpdpfa._reading.formats.source.CHUNK_CELLS", 1)
    check_log(file(LOG))
    found = io.read_events(file("t\n01/02/2024\n02/02/2024\n13/02/2024\n"), "t")
    assert (found.steps[0], len(found.steps)) == (pd.Timestamp("2024-02-01"), 13)


def test_an_ambiguous_day_names_its_flag(file):
    path = file("t\n01/02/2024\n01/03/2024\n")
    with pytest.raises(ValueError, match=r"line 2 has '01/02/2024'.*--dayfirst"):
        io.read_events(path, "t")
    assert len(io.read_events(path, "t", every="day", dayfirst=True).steps) == 30
    assert len(io.read_events(path, "t", dayfirst=False).steps) == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("NA,3", "NA,-3", "line 3, column 'count'.*negative"),
        ("NA,3", "NA,0.25", "line 3.*raw counts"),
        ("NA,3", "NA,three", "line 3.*not a number"),
        ("NA,3", "NA,1.234", "line 3.*--thousands"),
        ("NA,3", "N,A,3", "line 3 has 4 fields"),
        ("NA,3", '"NA,3', "line 3.*quotation"),
        ("2024-01-16", "2024-13-01", "line 3 has '2024-13-01'"),
        ("2024-01-16", "", "line 3 has ''"),
        ("2024-01-16", "today", "line 3"),
        ("2024-01-16", "2204-01-16", "line 3 has 2204-01-16.*--max-steps"),
        ("city", "town", "no column 'city'.*'town'"),
        (LOG, "", "empty"),
        (LOG, "date,city,count\n", "no rows"),
    ],
)
def test_mistakes_name_the_file_and_the_place(file, old, new, words):
    with pytest.raises(ValueError, match=f"x.csv: .*{words}"):
        check_log(file(LOG.replace(old, new)))


def test_a_cut_gzip_file_is_named(file):
    with pytest.raises(ValueError, match="damaged"):
        check_log(file(gzip.compress(LOG.encode())[:-12]))


@pytest.mark.filterwarnings("ignore:.*is partial")
@pytest.mark.parametrize(
    ("every", "first", "totals"),
    [
        ("week", "2023-12-25", [1, 2, 0, 0, 0, 1]),
        ("month", "2023-12", [1, 2, 1]),
        ("1Y", "2023", [1, 3]),
        ("20D", "2023-12-31", [3, 1]),
    ],
)
@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times_go_into_calendar_bins(every, first, totals, per_second):
    moments = pd.to_datetime(
        ["2024-02-01 00:00", "2023-12-31 23:59", "2024-01-01 00:00", "2024-01-07 23:59"]
    )
    log = pd.DataFrame({"t": moments.as_unit("s").astype("int64") * per_second})
    found = io.read_events(log, "t", every=every)
    assert (found.steps.astype(str)[0], found.X.toarray().ravel().tolist()) == (first, totals)


def test_only_partial_bins_are_warned_of():
    days = pd.DataFrame({"t": pd.date_range("2024-01-01", "2024-03-31")})
    assert io.read_events(days, "t", every="month").shape == (3, 1)
    with pytest.warns(UserWarning, match="first month, 2024-01, is partial"):
        io.read_events(days[5:], "t", every="month")
    with pytest.warns(UserWarning, match="last week, 2024-03-25, is partial"):
        io.read_events(days[:-1], "t", every="week")


def test_numbers_that_may_be_spreadsheet_dates_need_a_unit(file):
    path = file("45304 a b\n45307 a b\n45307 c b\n")
    found = io.read_events(path, "1", ["2", "3"], time_unit="step")
    assert (found.steps.tolist(), found.features.tolist()) == (
        [45304, 45305, 45306, 45307],
        [("a", "b"), ("c", "b")],
    )
    with pytest.raises(ValueError, match="--time-unit"):
        io.read_events(path, "1")
    assert io.read_events(path, "1", time_unit="excel").steps[0] == pd.Timestamp("2024-01-13")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("year,NA,007\n2001,1,2\n2004,,4\n2002,5,0\n", {}),
        ("Title,,\n,,\n,NA,007,\n2001,1,2,\n2004,n/a,4,\n2002,5,0,\n", {}),
        ("NA;Year;007\n1;2001;2\n;2004;4\n5;2002;0\n", {"time": "year"}),
        ("word,2001,2004,2002\nNA,1,,5\n007,2,4,0\n", {"time_in": "columns"}),
    ],
)
def test_gaps_in_a_table_are_unobserved(file, content, options):
    found = io.read_table(file(content), **options)
    assert (found.steps.tolist(), found.features.tolist()) == (
        [2001, 2002, 2003, 2004],
        ["NA", "007"],
    )
    assert found.X.toarray().tolist() == [[1, 2], [5, 0], [0, 0], [0, 4]]
    assert found.missing.toarray().tolist() == [[0, 0], [0, 0], [1, 1], [1, 0]]
    assert io.read_table(file(content), gaps="zero", **options).missing is None


def test_totals_are_left_out(file):
    with pytest.warns(UserWarning, match="holds totals"):
        found = io.read_table(file("t,a,b,Total\n1,1,2,3\n2,3,4,7\nTotal,4,6,10\n"))
    assert found.X.toarray().tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "words"),
    [("t,a\n1,2\n1,3\n", "line 3.*second time"), ("1,2,3\n2,4,5\n", "add a header")],
)
def test_what_is_not_a_wide_table_is_refused(file, content, words):
    with pytest.raises(ValueError, match=words):
        io.read_table(file(content))


@pytest.mark.parametrize(
    "content",
    [
        "cases\n3\n\n5\n",
        "3\nNA\n5\n",
        "month,cases\n2024-01-31,3\n2024-03-31,5\n",
        "Source: a survey\n\ncases\n3\n\n5\n",
    ],
)
def test_a_series(file, content):
    found = io.read_series(file(content))
    assert (found.X.toarray().ravel().tolist(), found.missing.sum()) == ([3, 0, 5], 1)


def test_texts_from_a_folder_or_a_table(file, tmp_path):
    file("The café, the CAFÉ and war.".encode("utf-16"), "2001-speech.txt")
    file("War of 1812", "notes_2003.TXT")
    table = file('time,text\n2003,"War\nof 1812"\n2001,"The café, the CAFÉ and war."\n')
    for found in (io.read_texts(tmp_path), io.read_texts(table)):
        assert (found.features.tolist(), found.X.toarray().tolist()) == (
            ["café", "war"],
            [[2, 1], [0, 0], [0, 1]],
        )
        assert found.missing.tolist() == [False, True, False]
    file("undated", "readme.txt")
    with pytest.raises(ValueError, match=r"readme\.txt has no date"):
        io.read_texts(tmp_path)


def test_a_column_of_remarks_is_left_out(file, monkeypatch):
    table = "year,a,b,note\n2001,1,1,\n2002,2,2,checked 3 times\n"
    with pytest.warns(UserWarning, match="words and no count: 'note'"):
        found = io.read_table(file(table))
    assert (found.features.tolist(), found.X.sum()) == (["a", "b"], 6)
    for mixed in (table.replace("1,1,\n", "1,1,7\n"), table.replace("checked 3 times", "x")):
        with pytest.raises(ValueError, match="line 3, column 'note'"):
            io.read_table(file(mixed))
    monkeypatch.setattr("gpdpfa._reading.formats.source.CHUNK_CELLS", 8)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="mixes remarks and counts"):
        io.read_table(file(table + "2003,1,1,7\n"))


def test_a_cover_sheet_is_passed_over(tmp_path):
    path = tmp_path / "x.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Exported": ["on Monday"]}).to_excel(book, sheet_name="about", index=False)
        FRAME.to_excel(book, sheet_name="log", index=False)
    with pytest.warns(UserWarning, match="reading 'log'"):
        check_log(path)


def test_matrix_files(file, tmp_path):
    matrix = sparse.coo_array(EXPECTED)
    sparse.save_npz(tmp_path / "x.npz", matrix)
    scipy.io.mmwrite(tmp_path / "x.mtx", matrix)
    np.save(tmp_path / "x.npy", EXPECTED)
    text = (tmp_path / "x.mtx").read_text()
    file(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")), "x.mtx.gz")
    file(text.replace("\n", "\n% подсчёт\n", 1).encode("cp1251"), "commented.mtx")
    for path in tmp_path.iterdir():
        assert io.read_matrix(path).X.toarray().tolist() == EXPECTED
        assert io.read_matrix(path, transpose=True).shape == (3, 4)
    for content in (
        text.replace("1201", "1.5"),
        text.replace("1201", "1,201"),
        text.replace("1201", "1\u202f201"),
        text[:-8],
        "PK",
        "",
        "a,b",
    ):
        with pytest.raises(ValueError, match=r"bad\.mtx cannot be read"):
            io.read_matrix(file(content, "bad.mtx"))
