"""Side tables, holidays, joined exports, formats and limits."""

import bz2
import gzip
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from gpdpfa import io
from gpdpfa._data.holidays import holiday_names
from gpdpfa._data.validation import prepare
from gpdpfa._reading.formats import decoding
from tests.helpers import drawn, quick, run_python, shop

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
COUNTS = drawn(shop(30))


@pytest.mark.parametrize(
    "index", [COUNTS.index, pd.Index([f"r{i}" for i in range(30)]), pd.RangeIndex(30)]
)
def test_side_tables_go_by_label(index):
    X = COUNTS.set_axis(index)
    sides = {
        "exposure": pd.Series(np.arange(1.0, 31), index),
        "missing": X > 50,
        "covariates": X[["item0"]] > 40,
    }
    straight = prepare(X, binary=False, **sides)
    turned = prepare(
        X,
        binary=False,
        **{n: t.iloc[::-1, ::-1] if t.ndim == 2 else t.iloc[::-1] for n, t in sides.items()},
    )
    np.testing.assert_array_equal(turned.exposure, straight.exposure)
    np.testing.assert_array_equal(
        turned.marked_counts().toarray(), straight.marked_counts().toarray()
    )
    np.testing.assert_array_equal(turned.covariates[0].codes, straight.covariates[0].codes)


def test_a_side_table_that_lacks_a_label_is_refused():
    with pytest.raises(ValueError, match=r"exposure needs a row.*none for 2024-01-01"):
        prepare(COUNTS, binary=False, exposure=COUNTS["item0"].shift(1, "D"))


@pytest.mark.parametrize(
    ("level", "words"),
    [("Sale ", "did you mean 'sale'"), (None, "a blank"), ("fair", "never seen")],
)
def test_an_unknown_future_level_is_told(level, words):
    model = quick(2).fit(COUNTS, covariates={"offer": ["none", "sale"] * 15})
    with pytest.warns(UserWarning, match=words):
        model.forecast(covariates={"offer": [level]})


def names(country, *days, width=None, by_last_day=False, **more):
    return holiday_names(
        country, pd.DatetimeIndex(days), width, by_last_day=by_last_day, **more
    ).tolist()


def test_holidays_as_the_library_gives_them(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    assert names("DE", "2023-12-25") == ["Christmas Day"]
    assert names("DE", "2023-12-25", known=["Karfreitag"]) == ["Erster Weihnachtstag"]
    assert names("US", "2021-12-24", "2021-12-25") == ["Christmas Day"] * 2
    assert names("de-bayern", "2023-01-06") == ["Epiphany"]
    with pytest.warns(UserWarning, match="covers 199"):
        names("DE", "1985-12-25")


@pytest.mark.parametrize(
    ("column", "sunday"), [("week_ending", "2023-11-26"), ("Week start", "2023-11-19")]
)
def test_a_week_gets_its_own_holiday(column, sunday):
    table = pd.DataFrame({column: pd.date_range("2023-11-12", periods=4, freq="7D"), "n": 5})
    data = prepare(replace(io.read_table(table), holidays="US"), binary=False)
    which = data.covariates[1]
    assert data.step_labels[which.levels[which.codes].str.startswith("Thanksgiving")].astype(
        str
    ).tolist() == [sunday]
    with pytest.warns(UserWarning, match="first day"):
        prepare(
            replace(io.read_table(table.rename(columns={column: "week"})), holidays="US"),
            binary=False,
        )


def test_a_panel_and_an_unnamed_count_are_told():
    panel = COUNTS.rename_axis(columns="item").T.stack().to_frame("sold")
    with pytest.warns(UserWarning, match="unstack"):
        quick(1, n_burnin=0).fit(panel)
    with pytest.warns(UserWarning, match="'sold' holds counts"):
        io.read_events(panel.reset_index(), "date", "item")


def test_overlapping_exports_are_counted_once_but_a_log_may_repeat_itself():
    joined = pd.concat([COUNTS[:20], COUNTS[17:]])
    log = joined.melt(ignore_index=False).reset_index()
    for read in (
        lambda: io.read_table(joined),
        lambda: io.read_events(log, "date", "variable", "value"),
    ):
        with pytest.warns(UserWarning, match="exact copies"):
            np.testing.assert_array_equal(read().X.toarray(), COUNTS)
    assert io.read_events(log[["date", "variable"]], "date", "variable").X.sum() == len(log)


def test_web_debris_is_no_word_and_a_look_alike_space_no_new_label():
    text = '<p class="big">We don\u2019t sell&nbsp;pears: https://a.example/fig ann@x.example</p>'
    assert io.read_texts(pd.DataFrame({"time": [1], "text": [text]})).features.tolist() == [
        "pears",
        "sell",
    ]
    log = pd.DataFrame({"t": [1, 2, 3], "shop": ["old town", "old\u00a0town", "old\u200b  town"]})
    assert io.read_events(log, "t", "shop").features.tolist() == ["old town"]


def test_arrow_keeps_nulls_and_ignores_what_is_not_read():
    log = pa.table(
        {
            "t": [1, 2, 3],
            "shop": pa.array(["a", None, "b"]).dictionary_encode(),
            "tags": [[1], [], [2, 3]],
        }
    )
    assert io.read_events(log, "t", "shop").features.tolist() == ["(blank)", "a", "b"]
    assert io.read_table(pa.Table.from_pandas(COUNTS)).steps.astype(str)[0] == "2024-01-01"


def test_periods_in_parquet_stay_periods_in_a_new_process(tmp_path):
    COUNTS.set_axis(pd.period_range("2020-01", periods=30, freq="M", name="m")).to_parquet(
        tmp_path / "x"
    )
    assert (
        run_python(
            f"import gpdpfa; print(gpdpfa.io.read_table({str(tmp_path / 'x')!r}).steps[0])"
        ).stdout
        == "2020-01\n"
    )


def test_a_workbooks_numbers_are_labels_and_a_merged_count_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["day", 1.1, "b"], [1, 30, 8], [2, 31, 9], [3, 32, 7]):
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    assert io.read_table(tmp_path / "x.xlsx", "day").features.tolist() == ["1.1", "b"]
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(ValueError, match=r"line 2.*merged"):
        io.read_table(tmp_path / "x.xlsx", "day")


def test_other_spellings_of_bzip2_and_matrix_market(tmp_path):
    (tmp_path / "x").write_bytes(
        bz2.compress(b"%%MatrixMarket  MATRIX\tcoordinate double general\n1 2 1\n1 2 1.2D+01\n", 1)
    )
    assert io.read_matrix(tmp_path / "x").X.toarray().tolist() == [[0, 12]]


def test_limits_are_named(tmp_path, monkeypatch):
    (tmp_path / "x").write_bytes(gzip.compress(b"t,a\n1," + b"x" * 5000 + b"\n2,1\n"))
    with pytest.raises(ValueError, match="not a number") as refusal:
        io.read_table(tmp_path / "x", "t", columns="a")
    assert "x" * 100 not in str(refusal.value)
    monkeypatch.setattr(decoding, "LINE_OVERHEAD", 2**29)
    with pytest.raises(ValueError, match="unpacks to over"):
        io.read_table(tmp_path / "x")
    monkeypatch.undo()
    monkeypatch.setattr(decoding, "LONGEST_LINE", 1000)
    with pytest.raises(ValueError, match="line 2 has over 1,000 characters"):
        io.read_table(tmp_path / "x")


def test_a_dataset_is_sliced_with_its_side_tables():
    table = COUNTS.astype(float).assign(offer=["none", "sale"] * 15)
    table.iloc[12, 1] = np.nan
    data = io.read_table(table, covariates="offer")
    part = data[11:14, ["item1", "item0"]]
    assert part.missing.toarray().tolist() == [[False, False], [True, False], [False, False]]
    assert part.covariates["offer"].tolist() == ["sale", "none", "sale"]
    assert part.steps.equals(data.steps[11:14])
    assert np.isfinite(cross_val_score(quick(2, n_burnin=20), data, cv=TimeSeriesSplit(2))).all()
