"""What `fit` takes, and what it says of what it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpdpfa import GPAR, Model, simulate
from tests.helpers import assert_same_bits, fit_quietly, quick

X = np.array([[3, 0, 1], [0, 0, 0], [200, 0, 2], [1, 0, 0]])


def fitted(data, likelihood="poisson", **options):
    return fit_quietly(quick(3, n_burnin=5, likelihood=likelihood), data, **options)


def wide_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    return matrix


FORMS = {
    **{
        f"{f}_{kind}": getattr(sparse, f"{f}_{kind}")
        for f in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for kind in ("array", "matrix")
    },
    "int64 indices": lambda x: wide_indices(sparse.csr_array(x)),
    "lists": np.ndarray.tolist,
    "whole floats": lambda x: x.astype("f2"),
    "big-endian": lambda x: x.astype(">i4"),
    "fortran": np.asfortranarray,
    "objects": lambda x: x.astype(object),
    "frame": pd.DataFrame,
    "nullable frame": lambda x: pd.DataFrame(x).astype("Int64"),
    "sparse frame": lambda x: pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(x)),
    "duplicates that overflow, and a stored zero": lambda _: sparse.coo_array(
        (np.array([3, 1, 100, 100, 2, 1, 0], "i1"), ([0, 0, 2, 2, 2, 3, 1], [0, 2, 0, 0, 2, 0, 1]))
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_gives_the_same_fit(form):
    assert_same_bits(fitted(FORMS[form](X)), fitted(X))


def test_booleans_are_ones():
    assert_same_bits(
        fitted(sparse.csr_array(X > 0), "bernoulli"), fitted(X.clip(max=1), "bernoulli")
    )


def test_a_float_frame_from_a_sparse_matrix_has_zeros_not_gaps():
    frame = pd.DataFrame(np.where(X > 0, X, np.nan)).astype(pd.SparseDtype(float, np.nan))
    with pytest.warns(UserWarning, match="read as zeros"):
        assert_same_bits(fitted(frame), fitted(X))


@pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csr_array])
def test_the_input_is_not_changed(layout):
    matrix = layout((np.array([2.0, 0, 1, 4, np.nan]), [2, 1, 0, 0, 1], [0, 4, 5, 5]), (3, 3))
    before = [array.copy() for array in (matrix.data, matrix.indices, matrix.indptr)]
    fitted(matrix, missing=[True, False, False])
    for old, new in zip(before, (matrix.data, matrix.indices, matrix.indptr), strict=True):
        np.testing.assert_array_equal(old, new)


def test_every_way_to_say_missing_gives_the_same_fit():
    mask = np.zeros(X.shape, bool)
    mask[0, 0] = mask[3, 1] = True
    expected = fitted(X, missing=mask)
    holes = np.where(mask, np.nan, X)
    for form in (
        holes,
        np.ma.array(X, mask=mask),
        sparse.csr_array(holes),
        pd.DataFrame(holes).astype("Int64"),
    ):
        assert_same_bits(fitted(form), expected)
    assert_same_bits(fitted(np.where(mask, -7.5, X), missing=sparse.csr_array(mask)), expected)


def test_a_blank_row_is_a_missing_step_and_stores_nothing():
    step = np.arange(4) == 2
    by_cells = fitted(np.where(step[:, None], np.nan, X))
    assert_same_bits(by_cells, fitted(X, missing=step))
    assert by_cells._fit.data.n_entries == 3


@pytest.mark.parametrize(
    ("value", "words"), [(-1, "negative"), (0.5, "tf-idf"), (np.inf, "infinite"), (1e17, "2\\^53")]
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_the_first_bad_value_is_named(value, words, form):
    bad = X.astype(float)
    bad[1, 2] = bad[3, 0] = value
    with pytest.raises(ValueError, match=f"row 1, column 2.*{words}"):
        fitted(form(bad))


def test_errors_name_labels():
    with pytest.raises(ValueError, match=r"3 at row 0 \('w'\), column 0 \('a'\).*X > 0"):
        fitted(pd.DataFrame(X, list("wxyz"), list("abc")), "bernoulli")
    with pytest.raises(ValueError, match="column 'city'"):
        fitted(pd.DataFrame({"n": [1], "city": ["Oslo"]}))


@pytest.mark.parametrize(
    "options",
    [
        {"missing": [0, 2, 0, 0]},
        {"missing": [True]},
        {"exposure": [1, 1, -1, 1]},
        {"exposure": [0, 1, 1, 1]},
        {"exposure": [1, 2]},
        {"lengths": [1, 2]},
        {"lengths": [4, 0]},
        {"lengths": [1.5, 2.5]},
        {"callback": 3},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fitted(X, **options)


@pytest.mark.parametrize(
    "setting",
    [
        {"n_factors": 0},
        {"n_factors": 2.5},
        {"n_factors": 10**6},
        {"likelihood": "normal"},
        {"dynamics": None},
        {"innovation": -1},
        {"eta": 0},
        {"e0": np.nan},
        {"f0": "1"},
        {"theta_start": np.inf},
        {"n_burnin": -1},
        {"n_samples": 0},
        {"thin": 0},
        {"n_chains": 0},
        {"n_threads": 0},
        {"n_jobs": 0},
        {"random_state": -1},
        {"progress": "yes"},
        {"max_draw_memory": 0},
        {"innovation": 1, "dynamics": "static"},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Model(**setting).fit(X)


@pytest.mark.parametrize(
    "data", [np.zeros((0, 3)), np.zeros((3, 0)), np.ones(3), [["a"]], [[1], [1, 2]], None, X + 0j]
)
def test_what_is_not_a_matrix_is_refused(data):
    with pytest.raises(ValueError, match="X "):
        fitted(data)


def test_a_damaged_sparse_matrix_is_refused():
    matrix = sparse.csr_array(X)
    matrix.indices[0] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        fitted(matrix)


def test_a_refused_fit_keeps_the_earlier_one():
    model = fitted(X)
    with pytest.raises(ValueError, match="negative"):
        model.fit(-X)
    assert_same_bits(model, fitted(X))


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
@pytest.mark.parametrize("n_factors", [1, 4])
@pytest.mark.parametrize(
    "data",
    [
        np.ones((1, 1)),
        np.ones((1, 5)),
        np.ones((6, 1)),
        np.zeros((5, 4)),
        np.eye(6)[:, :3],
        np.full((5, 2), np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore:nothing in X is observed")
@pytest.mark.slow
def test_degenerate_matrices_give_finite_answers(data, n_factors, likelihood):
    model = fit_quietly(quick(n_factors, likelihood=likelihood), data)
    forecast = model.forecast(2)
    answers = [
        model.predict(),
        model.components_,
        model.strengths_,
        *model.interval(0.8),
        forecast.mean,
    ]
    answers += [
        *forecast.interval(),
        *forecast.total_interval(),
        model.transform(data),
        model.score(data),
        model.surprises()["p_value"].astype(float),
        model.consensus().components,
    ]
    assert all(np.isfinite(answer).all() for answer in [*answers, *model.draws_.values()])
    assert len(model.top_features(1)) == len(model.diagnostics().factors) == model.n_active_factors_


def test_totals_pass_32_bits():
    model = fitted(np.full((4, 3), 10**9))
    assert (model.draws_["factor_counts"].sum(axis=-1) == 12 * 10**9).all()


def test_a_huge_sparse_matrix_is_never_dense():
    matrix = sparse.coo_array(([1, 1], ([0, 99_999], [0, 999_999])), (100_000, 1_000_000))
    model = fit_quietly(quick(2, n_burnin=1, n_samples=1, thin=1), matrix)
    assert model.rate([0], [0, 1]).shape == (1, 2)
    with pytest.raises(MemoryError, match="fewer steps or features"):
        model.rate()


def test_a_fit_that_cannot_fit_is_refused_with_advice():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*lower n_factors"):
        Model(60_000).fit(sparse.csr_array((2_000_000, 3)))
    with pytest.raises(MemoryError, match="GB"):
        Model().fit(sparse.csr_array((3, 10**13)))


def test_it_warns_when_all_factors_are_in_use(counts):
    with pytest.warns(UserWarning, match="raise n_factors") as caught:
        quick(2).fit(counts)
    assert caught[0].filename == __file__


def test_gpar_takes_any_single_series():
    series = [3, 1, np.nan, 4]
    fits = [
        GPAR(n_burnin=5, n_samples=5, random_state=0).fit(y)
        for y in (series, pd.Series(series), np.c_[series])
    ]
    assert_same_bits(fits[0], fits[1])
    assert_same_bits(fits[0], fits[2])
    with pytest.raises(ValueError, match="use Model"):
        GPAR().fit(X)


def test_simulated_counts_follow_their_rates():
    truth = simulate(30, 8, 2, weights=[0.1, 20], exposure=3, random_state=0)
    mean = 3 * truth.strengths @ truth.components
    assert (
        np.abs((truth.X.sum(axis=0) - mean.sum(axis=0)) / np.sqrt(mean.sum(axis=0) + 1)).max() < 4
    )
    assert simulate(30, 8, likelihood="bernoulli", random_state=0).X.max() == 1
