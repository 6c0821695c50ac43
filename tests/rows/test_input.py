"""The ways in for many rows in a step."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpdpfa import Model, io
from gpdpfa._estimators.base import fit_of
from tests.helpers import assert_same_bits, quick, themed

X = themed(120, 10)[0]
LOG = pd.DataFrame(
    {
        "basket": ["b", "b", "a", "c", "c", "c"],
        "day": ["2024-01-03", "2024-01-03", "2024-01-01", *["2024-01-03"] * 3],
        "item": ["tea", "milk", "tea", "jam", "tea", "jam"],
    }
)


def short(**settings):
    return quick(4, n_burnin=20, n_samples=2, **settings)


@pytest.mark.parametrize(
    "times",
    [
        X.index,
        X.index.astype(str).tolist(),
        X.index.to_numpy(),
        pd.Series(X.index.date),
        X.index.to_period("D"),
    ],
)
def test_times_and_repeated_dates_give_one_model(times):
    model = short().fit(sparse.csr_array(X), times=times)
    assert_same_bits(model, short().fit(X))
    assert len(model.steps_) == 10
    assert model.row_strengths().shape[0] == 120


def test_rows_come_in_any_order_and_keep_it():
    order = np.random.default_rng(0).permutation(120)
    model = short().fit(X.iloc[order])
    assert model.steps_.is_monotonic_increasing
    np.testing.assert_allclose(model.row_strengths().sum(axis=1), X.sum(axis=1).iloc[order], 1e-5)
    np.testing.assert_array_equal(short().fit_transform(X.iloc[order]), model.row_strengths())


def test_every_bins_the_times_and_labels_choose_rows():
    named = X.set_axis([f"doc{i}" for i in range(120)])
    with pytest.warns(UserWarning, match="the last week, 2024-01-08, is partial"):
        model = short().fit(named, times=X.index, every="week")
    assert len(model.steps_) == 2
    np.testing.assert_array_equal(model.row_strengths(["doc7"]), model.row_strengths([7]))
    assert model.top_rows(1)["row"].isin(named.index).all()
    assert model.recommend(rows="doc7", n=1)["row"].tolist() == ["doc7"]


def test_a_day_without_a_row_is_no_hole_in_its_week_but_a_week_without_one_is_unobserved():
    days = pd.date_range("2024-01-01", periods=70).delete([3, 12, 15, *range(28, 35)]).repeat(2)
    model = short().fit(X.to_numpy(), times=days, every="week")
    assert fit_of(model).data.coverage.tolist() == [1, 1, 1, 1, 0, 1, 1, 1, 1, 1]


def test_one_row_in_each_step_is_the_papers_model():
    sums = X.groupby(level=0).sum()
    with pytest.warns(UserWarning, match="in use"):
        assert_same_bits(short().fit(sums.to_numpy(), times=sums.index), short().fit(sums))


def test_a_log_is_grouped_by_its_column():
    data = io.read_events(LOG, "day", "item", row="basket", every="day")
    assert data.features.tolist() == ["jam", "milk", "tea"]
    assert data.rows.labels.tolist() == ["a", "b", "c"]
    assert data.rows.steps.tolist() == [0, 2, 2]
    assert data.rows.X.toarray().tolist() == [[0, 0, 1], [0, 1, 1], [2, 0, 1]]
    assert (data.X != io.read_events(LOG, "day", "item", every="day").X).nnz == 0
    assert data.presence().X.toarray()[2].tolist() == [1, 1, 2]
    assert data.sums().rows is None
    assert data[1:, ["tea"]].rows.X.toarray().tolist() == [[1], [1]]


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("day", "2024-01-04", "events of basket 'c' are at different times.*2024-01-04"),
        ("basket", "", "line 7 has no 'basket'"),
    ],
)
def test_a_log_whose_rows_are_unclear_names_the_place(column, value, words, tmp_path):
    changed = LOG.copy()
    changed.loc[5, column] = value
    changed.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(ValueError, match=words):
        io.read_events(tmp_path / "log.csv", "day", "item", row="basket")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_texts_and_their_paragraphs_are_rows(end, tmp_path):
    texts = {"2001.txt": "gold silver\nbonds\n \n\ntariff duties\n", "2002.txt": "navy ships\ngold"}
    for name, text in texts.items():
        (tmp_path / name).write_bytes(text.replace("\n", end).encode())
    whole, parted = (io.read_texts(tmp_path, paragraphs=flag) for flag in (False, True))
    assert whole.rows.labels.tolist() == list(texts)
    assert parted.rows.labels.tolist() == [(name, i) for name in texts for i in (0, 1)]
    assert parted.rows.excerpts.tolist() == [
        "gold silver bonds",
        "tariff duties",
        "navy ships",
        "gold",
    ]
    assert parted.rows.X.sum(axis=1).tolist() == [3, 2, 2, 1]
    assert (whole.X != parted.X).nnz == 0


def test_whole_texts_are_added_up_for_settings_that_need_that():
    texts = pd.DataFrame(
        {"time": [1, 1, 2, 2], "text": ["gold bonds", "navy", "gold", "navy\nnavy"]}
    )
    data = io.read_texts(texts)
    settings = {"likelihood": "negative_binomial", "n_factors": 1}
    assert_same_bits(*(short().set_params(**settings).fit(one) for one in (data, data.sums())))
    with pytest.raises(ValueError, match=r"negative_binomial.*several rows.*--sums"):
        short().set_params(**settings).fit(io.read_texts(texts, paragraphs=True))


@pytest.mark.parametrize(
    ("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_a_matrix_file_takes_times_and_labels(end, encoding, tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.csr_array(X))
    for name, lines in (("times", X.index.astype(str)), ("features", X.columns)):
        (tmp_path / name).write_bytes(end.join([*lines, "", ""]).encode(encoding))
    data = io.read_matrix(
        tmp_path / "x.npz", times=tmp_path / "times", features=tmp_path / "features"
    )
    assert data.features.equals(X.columns)
    assert_same_bits(short().fit(data), short().fit(X))
    with pytest.raises(ValueError, match="has 60 lines, but the matrix has 120 rows"):
        io.read_matrix(tmp_path / "x.npz", times=tmp_path / "features", features=X.columns)


@pytest.mark.parametrize(
    ("settings", "given", "words"),
    [
        ({}, {"times": X.index[1:]}, "each of the 120 rows of X, not 119"),
        ({}, {"times": [*X.index[:7], None, *X.index[8:]]}, "row 7"),
        ({}, {"times": None, "every": "day"}, "needs times="),
        ({}, {"lengths": [60, 60]}, "lengths cannot be combined with times"),
        ({}, {"missing": np.eye(10, 60, dtype=bool)}, "missing cells cannot be combined"),
        ({}, {"covariates": {"odd": np.arange(120) % 2}}, "rows 0 and 1 of X differ"),
        ({"likelihood": "bernoulli"}, {}, "0 or 1|0 and 1|binary"),
        ({"likelihood": "negative_binomial"}, {}, "negative_binomial.* cannot be combined"),
        ({"transitions": True}, {}, "transitions cannot be combined with several rows"),
        ({"tensor": True}, {}, "tensor cannot be combined with several rows"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, given, words):
    with pytest.raises(ValueError, match=words):
        short(**settings).fit(X.to_numpy(), **{"times": X.index} | given)


def test_questions_about_rows_need_rows():
    model = Model(1, n_burnin=1, n_samples=1).fit([[1, 2], [3, 4]])
    for ask in (model.row_strengths, model.top_rows, lambda: model.recommend(rows=[0])):
        with pytest.raises(ValueError, match="has no rows"):
            ask()
    with pytest.raises(ValueError, match="more than once in one sequence"):
        short().fit(X, lengths=[60, 60])
