"""Which cells are counts, and what part of each bin they cover."""

import json

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest

from gpdpfa import io
from tests.helpers import Z_LIMIT, fit_quietly, quick

TABLE = "date,a,b\n2024-01-01,2,3\n2024-01-02,4,1\n2024-01-03,6,7\n"
CELLS = [[2, 3], [4, 1], [6, 7]]


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "x").write_text(content)
        return tmp_path / "x"

    return write


def frame(n, freq, level=50):
    counts = np.random.default_rng(0).poisson([level, 2 * level], (n, 2))
    return pd.DataFrame(counts, pd.date_range("2024-01-01", periods=n, freq=freq), ["a", "b"])


def with_column(name, values, place=1):
    rows = [line.split(",") for line in TABLE.split()]
    for row, value in zip(rows, [name, *values], strict=True):
        row.insert(place, str(value))
    return "\n".join(map(",".join, rows))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_column("Grand Total", [9, 9, 9]), "totals"),
        (with_column("All", [5, 5, 13], 2), "totals"),
        (with_column("", [4, 8, 9], 0), "row index"),
        (with_column("Unnamed: 0", [0, 1, 2], 0), "row index"),
        (with_column("month", [1, 1, 1]), "parts of the time"),
        (
            TABLE.replace("\n2024-01-0", "\nr\0")
            .replace("r\x001", "1,2024-01-01")
            .replace("r\x002", "2,2024-01-02")
            .replace("r\x003", "3,2024-01-03"),
            "row index",
        ),
        (TABLE.replace("b\n", "b\nyyyy-mm-dd,cases,cases\n"), "units"),
        (TABLE.replace("b\n", "b\nTotal,12,11\n"), "totals"),
        (TABLE + "\nSource: the city\n(1) Counted by hand\n", "footer"),
        (TABLE + "© 2024 The City\nLast updated 2024-01-05\n", "footer"),
        (TABLE + "Average,4,3.67\n", "totals"),
        (TABLE + "Note: rain, snow, hail, and fog\n", "note"),
    ],
)
def test_what_is_not_a_count_is_left_out_and_said_once(file, content, words):
    with pytest.warns(UserWarning, match=words) as caught:
        found = io.read_table(file(content))
    assert (found.features.tolist(), found.X.toarray().tolist()) == (["a", "b"], CELLS)
    assert found.notes == tuple(str(warning.message) for warning in caught)
    assert len(caught) == 1


def test_a_total_is_known_by_its_sum_and_the_word_all_is_not_one(file):
    assert io.read_table(file(with_column("all", [1, 9, 2]))).features.tolist() == ["all", "a", "b"]
    table = frame(30, "D").assign(Bridge=lambda t: t.a + t.b, c=lambda t: t.a[::-1].to_numpy())
    with pytest.warns(UserWarning, match="'Bridge'"):
        assert io.read_table(table).features.tolist() == ["a", "b", "c"]
    assert io.read_table(table, columns=["Bridge", "a", "b"]).shape == (30, 3)
    long = table[["a", "b", "Bridge"]].melt(ignore_index=False).reset_index()
    with pytest.warns(UserWarning, match="'Bridge'"):
        assert io.read_events(long, "index", "variable", "value").features.tolist() == ["a", "b"]
    assert io.read_events(long, "index", "variable", "value", drop="Bridge").shape == (30, 2)


def test_markers_and_corrections(file):
    path = file(TABLE.replace("2,3", "-999,3").replace("4,1", "*,-1"))
    with pytest.raises(ValueError, match=r"line 2.*--negative.*--na-values.*--drop"):
        io.read_table(path)
    found = io.read_table(path, na_values=["*", -999], negative="zero")
    assert found.X.toarray().tolist() == [[0, 3], [0, 0], [6, 7]]
    assert found.missing.toarray().tolist() == [[1, 0], [1, 0], [0, 0]]


def test_running_totals():
    daily = frame(28, "D")
    totals = daily.cumsum()
    with pytest.warns(UserWarning, match="cumulative=True"):
        io.read_table(totals)
    assert io.read_table(totals, cumulative=False).X.sum() == totals.sum().sum()
    weeks = io.read_table(totals, cumulative=True, every="week")
    np.testing.assert_array_equal(weeks.X.toarray(), daily[1:].resample("W").sum())
    assert weeks.unseen.toarray()[0] == pytest.approx([1 / 7, 1 / 7])
    totals.iloc[5, 1] = 0
    with pytest.raises(ValueError, match=r"'b' falls .* 2024-01-06.*--negative"):
        io.read_table(totals, cumulative=True)
    long = totals.melt(ignore_index=False).reset_index()
    found = io.read_events(long, "index", "variable", "value", cumulative=True, negative="missing")
    assert (found.missing.sum(), found.X[1:, [0]].toarray().ravel().tolist()) == (
        3,
        daily["a"][1:].tolist(),
    )


def test_a_turned_table_with_two_labels_and_coordinates(file):
    path = file(
        "Province,Country,Lat,1/22/20,1/23/20\n,Chad,15.4,1,2\nBali,Fiji,-8.3,3,4\n,Peru,-9.2,5,6\n"
    )
    with pytest.warns(UserWarning, match="'Lat'"):
        found = io.read_table(path, time_in="columns")
    assert (found.features.tolist(), found.X.sum()) == (["Chad", "Bali / Fiji", "Peru"], 21)


@pytest.mark.parametrize(
    "orient", ["records", "lines", "split", "columns", "index", "table", "wrapped"]
)
def test_json(file, orient):
    table = pd.DataFrame(
        CELLS, columns=["a", "b"], index=pd.date_range("2024-01-01", periods=3, name="date")
    )
    options = {
        "orient": "records" if orient in {"lines", "wrapped"} else orient,
        "lines": orient == "lines",
    }
    text = (table.reset_index() if options["orient"] == "records" else table).to_json(
        date_format="iso", **options
    )
    found = io.read_table(file(f'{{"count": 3, "rows": {text}}}' if orient == "wrapped" else text))
    assert (found.steps.tolist(), found.X.toarray().tolist()) == (table.index.tolist(), CELLS)


def test_large_identifiers_stay_whole(file):
    records = [{"t": 1, "user": {"id": id_}} for id_ in (2**63 + 1, 2**63 + 2, None)]
    path = file("\n".join(map(json.dumps, records)))
    table = polars.DataFrame(
        {"t": 1, "user.id": polars.Series([2**63 + 1, 2**63 + 2, None], dtype=polars.UInt64)}
    )
    for source in (path, table, table.to_arrow()):
        assert io.read_events(source, "t", "user.id").features.tolist() == [
            "(blank)",
            str(2**63 + 1),
            str(2**63 + 2),
        ]
    with pytest.raises(ValueError, match="line 4 is not valid JSON"):
        io.read_events(file(path.read_text() + "\n{oops"), "t")


def test_merged_cells_and_formulas(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Cases by area"],
        ["day", "area", "n", "twice"],
        [1, "x", 2, "=2*C3"],
        [None, "y", 3, "=2*C4"],
    ]:
        book.active.append(row)
    for span in ("A1:D1", "A3:A4"):
        book.active.merge_cells(span)
    book.save(tmp_path / "x.xlsx")
    assert io.read_events(tmp_path / "x.xlsx", "day", "area", "n").X.toarray().tolist() == [[2, 3]]
    with pytest.raises(ValueError, match="D3 has a formula with no stored value"):
        io.read_events(tmp_path / "x.xlsx", "day", "area", "twice")


def test_words():
    def words(*texts):
        return io.read_texts(pd.DataFrame({"time": 2020, "text": texts})).features.tolist()

    assert words("தமிழ் مَدْرَسَة it's 2nd naïve") == ["naïve", "مَدْرَسَة", "தமிழ்"]
    assert words("北京 天气 很好") == ["北京", "天气", "很好"]
    with pytest.raises(ValueError, match="vectorizer="):
        words("きょうはいい天気ですね", "วันนี้อากาศดีมาก")


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_partly_seen_bins_keep_their_counts_and_their_rates(likelihood):
    table = frame(24 * 20 + 6, "h").astype(float)
    table.iloc[::2, 0] = np.nan
    table = table.drop(table.index[100:112])
    with pytest.warns(UserWarning, match="last day, 2024-01-21, is partial.*25%"):
        found = io.read_table(table, every="day")
    assert found.X.sum() == table.sum().sum()
    assert found.coverage[[3, 4, 20]].tolist() == [1, 0.5, 0.25]
    model = fit_quietly(quick(3, likelihood=likelihood, dynamics="shared"), found)
    truth = np.array([1200, 2400])
    # The standard error is that of the least seen cell, an eighth of a day, taken alone.
    for estimate in (model.predict(), model.forecast(2).mean):
        assert (np.abs(estimate - truth) < Z_LIMIT * np.sqrt(8 * truth)).all()


def test_closed_days_and_nights_are_not_gaps():
    hours = frame(24 * 28, "h")
    open_hours = hours[(hours.index.day_of_week < 5) & hours.index.hour.isin(range(9, 17))]
    assert io.read_table(open_hours, every="week").coverage is None
    assert io.read_table(frame(24, "MS"), every="year").coverage is None


def test_a_log_of_scattered_events_that_stops_early():
    seconds = np.sort(np.random.default_rng(0).uniform(0, 23 * 86_400, 5000))
    log = pd.DataFrame({"t": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")})
    with pytest.warns(UserWarning, match="last week"):
        assert io.read_events(log, "t", every="week").coverage == pytest.approx(
            [1, 1, 1, 2 / 7], abs=0.01
        )


def test_a_blank_count_does_not_wipe_the_rows_beside_it():
    log = pd.DataFrame({"t": [1, 1, 1, 1, 2], "who": "a", "n": [5, np.nan, 0, 2, np.nan]})
    found = io.read_events(log, "t", "who", "n")
    assert [x.toarray().ravel().tolist() for x in (found.X, found.unseen, found.missing)] == [
        [7, 0],
        [0.25, 0],
        [0, 1],
    ]


def test_a_quiet_first_night_is_not_a_partial_day():
    minutes = pd.date_range("2024-01-01", periods=10 * 1440, freq="min")
    busy = minutes[
        (minutes.hour >= 6) | (np.arange(len(minutes)) % 997 == 996) | (minutes.day == 5)
    ]
    assert io.read_events(pd.DataFrame({"t": busy}), "t").coverage is None
