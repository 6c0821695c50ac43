import datetime
import io
import json
import sys
import textwrap
import zipfile

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpdpfa
from gpdpfa._estimators.base import fit_of
from gpdpfa._estimators.parameters import to_choose
from gpdpfa._storage.files import atomic_file
from tests.helpers import ROOT, assert_same_bits, fit_quietly, quick, run, used

FIXTURES = ROOT / "tests" / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


def rewrite(source, target, member, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return target


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "bernoulli", "n_chains": 2},
        {"dynamics": "shared", "innovation": 0.1},
        {"max_draw_memory": 15_000},
        {"likelihood": "negative_binomial", "seasons": (4, 7), "dynamics": "pooled"},
        {"transitions": True},
        {"likelihood": "negative_binomial", "learn_eta": "per_factor"},
    ],
)
def test_save_load_and_resume_equal_an_unbroken_run(counts, tmp_path, options):
    X = np.where(np.eye(40, 60), np.nan, counts > 0)
    extras = {"exposure": np.linspace(1, 2, 40), "lengths": [25, 15]}
    quick(n_samples=7, **options).fit(X, **extras).save(tmp_path / "m")
    assert_same_bits(
        gpdpfa.load(tmp_path / "m").resume(13), quick(n_samples=20, **options).fit(X, **extras)
    )


def test_kept_draws_stay_within_their_budget(counts):
    model = quick(n_samples=100, max_draw_memory=30_000).fit(counts)
    held = [draw.detail for draw in model._fit.chains[0].draws if draw.detail]
    assert (
        15_000 <= sum(array.nbytes for detail in held for array in vars(detail).values()) <= 30_000
    )
    assert model.draws_["gamma0"].shape == (1, 100)


def test_a_refitted_model_and_gpar_come_back_whole(counts, tmp_path):
    refitted = quick().fit(counts[:30]).partial_fit(counts[30:])
    series = gpdpfa.GPAR(n_burnin=9, n_samples=5, random_state=np.int64(3)).fit(counts[:, 1])
    for model in (refitted, series):
        model.save(tmp_path / "m")
        loaded = gpdpfa.load(tmp_path / "m")
        assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
        assert loaded.to_xarray().identical(model.to_xarray())
        assert_same_bits(loaded.resume(2), model.resume(2))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["NA", "007", 'é\n"x'], name="word"),
        pd.Index([1.5, "a", 3]),
        pd.RangeIndex(1990, 1993),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo"),
        pd.date_range("2024-03-30", periods=3, tz=datetime.timezone(datetime.timedelta(hours=2))),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.to_timedelta([1, 2, 3], unit="s"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["src", "dst"]),
    ],
)
def test_labels_survive(labels, tmp_path):
    quick(1, n_burnin=1).fit(pd.DataFrame(np.eye(3), labels, labels)).save(tmp_path / "m")
    loaded = gpdpfa.load(tmp_path / "m")
    for found in (loaded.steps_, loaded.features_):
        assert (found.tolist(), found.names) == (labels.tolist(), labels.names)


@pytest.mark.parametrize(
    "options",
    [
        {"freq": pd.offsets.CustomBusinessDay(holidays=["2024-01-09"], weekmask="Mon Tue Sat")},
        {"freq": pd.DateOffset(months=2, days=1)},
        {"freq": pd.offsets.BusinessHour(start="07:00")},
        {"tz": "dateutil/America/Santiago"},
        {"tz": dateutil.tz.tzoffset(None, -12_600)},
        {"tz": dateutil.tz.tzlocal()},
    ],
)
def test_any_calendar_survives(options, tmp_path):
    index = pd.date_range("2024-01-01", periods=6, **options)
    model = quick(1, n_burnin=1).fit(pd.DataFrame(np.eye(6), index))
    model.save(tmp_path / "m")
    loaded = gpdpfa.load(tmp_path / "m")
    assert list(map(str, loaded.steps_)) == list(map(str, index))
    if "BusinessHour" not in repr(index.freq):
        assert list(map(str, loaded.forecast(9).steps)) == list(map(str, model.forecast(9).steps))


@pytest.mark.parametrize(
    ("zone", "freq", "hour"),
    [
        ("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", "<DateOffset: months=1>", 9),
        ("tzoffset(None, 3600)", "C", 1),
        ("tzutc()", "MS", 0),
    ],
)
def test_calendars_that_version_1_wrote_but_could_not_read(zone, freq, hour, tmp_path):
    steps = {"kind": "datetime", "unit": "s", "zone": zone, "freq": freq, "name": None}
    steps["values"] = [f"2024-0{month}-01T00:00:00" for month in range(1, 6)]
    path = rewrite(
        FIXTURES / "model-v1.gpdpfa", tmp_path / "m", "steps.json", lambda _: json.dumps(steps)
    )
    (ahead,) = gpdpfa.load(path).forecast().steps
    assert (ahead.month, ahead.day, ahead.hour) == (6, 1, hour)


@pytest.mark.parametrize("name", ["options", "tensor"])
def test_format_version_2_still_opens(name):
    model = gpdpfa.load(FIXTURES / f"{name}-v2.gpdpfa")
    expected = json.loads((FIXTURES / "expected-v2.json").read_text())[name]
    np.testing.assert_allclose(model.predict(blend=False), expected["predict"], rtol=1e-6)
    for attribute, values in expected["attributes"].items():
        np.testing.assert_allclose(getattr(model, attribute), values, rtol=1e-6)
    assert model.effects_["level"].unique().tolist() == expected["levels"]
    assert model.resume(2).draws_["c"].shape == (1, 4)


def test_format_version_3_still_opens():
    model, expected = (
        gpdpfa.load(FIXTURES / "wide-v3.gpdpfa"),
        json.loads((FIXTURES / "expected-v3.json").read_text()),
    )
    np.testing.assert_allclose(model.rate(features=slice(5)), expected["rate"], rtol=1e-6)
    np.testing.assert_allclose(model.draws_["eta"], expected["eta"])
    assert model.consensus().names == expected["names"]
    assert model.resume(2).draws_["eta"].shape == (2, 4)


def test_format_version_4_still_opens():
    model = gpdpfa.load(FIXTURES / "etas-v4.gpdpfa")
    expected = json.loads((FIXTURES / "expected-v4.json").read_text())
    np.testing.assert_allclose(model.predict(features=slice(5)), expected["predict"], rtol=1e-6)
    np.testing.assert_allclose(model.draws_["factor_eta"], expected["factor_eta"])
    assert model.consensus().names == expected["names"]
    assert model.resume(2).draws_["factor_eta"].shape == (2, 4, 6)


def test_slopes_and_undirected_pairs_of_version_4_still_open():
    model = gpdpfa.load(FIXTURES / "pairs-v4.gpdpfa")
    expected = json.loads((FIXTURES / "expected-pairs-v4.json").read_text())
    np.testing.assert_allclose(model.rate(features=[("c", "a")]), expected["rate"], rtol=1e-6)
    np.testing.assert_allclose(model.effects_["mean"], expected["effects"], rtol=1e-6)
    assert model.resume(2).draws_["slope_means"].shape == (1, 4, 1)


def test_format_version_5_still_opens():
    model = gpdpfa.load(FIXTURES / "chosen-v5.gpdpfa")
    expected = json.loads((FIXTURES / "expected-v5.json").read_text())
    np.testing.assert_allclose(model.rate(slice(7)), expected["rate"], rtol=1e-6)
    assert model.settings_["reason"].tolist() == expected["reasons"]
    assert (model.seasons, used(model)["seasons"]) == ("auto", (7,))
    with pytest.raises(ValueError, match="zeros under a mask"):
        model.score(np.zeros((1, 2)))
    assert model.resume(2).draws_["c"].shape == (1, 4)


def test_rows_of_version_5_still_open():
    model = gpdpfa.load(FIXTURES / "rows-v5.gpdpfa")
    expected = json.loads((FIXTURES / "expected-rows-v5.json").read_text())
    np.testing.assert_allclose(model.rate(), expected["rate"], rtol=1e-6)
    np.testing.assert_allclose(model.row_strengths(), expected["row_strengths"], atol=1e-3)
    assert model.top_rows(1)["row"].map(list).tolist() == expected["top_rows"]
    assert fit_of(model).data.rows.excerpts[1] == "Navy ships."
    assert model.resume(2).draws_["c"].shape == (1, 4)


@pytest.mark.parametrize("name", ["model-v1", "gpar-v1", "options-v2", "wide-v3", "etas-v4"])
def test_an_older_file_leaves_nothing_to_choose(name):
    model = gpdpfa.load(FIXTURES / f"{name}.gpdpfa")
    assert to_choose(model) == []
    assert used(model)["dynamics"] == model._fit.prior.dynamics


def test_faded_strengths_take_no_room(tmp_path):
    X = np.kron(np.eye(50), np.ones((4, 20))) > 0
    model = quick(100, likelihood="bernoulli", learn_eta="per_factor", innovation=0.01).fit(X)
    model.set_params(n_samples=40).resume(30).save(tmp_path / "m")
    assert (tmp_path / "m").stat().st_size < 40 * 200 * 100 * 4 / 2
    chain = model._fit.chains[0]
    whole = chain.state["theta"] * chain.state["lambda"]
    np.testing.assert_allclose(chain.draws[-1].detail.strengths, whole, rtol=1e-6, atol=2e-7)


def test_format_version_1_still_opens(tmp_path):
    model, series = (gpdpfa.load(FIXTURES / f"{name}-v1.gpdpfa") for name in ("model", "gpar"))
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())
    np.testing.assert_allclose(model.rate(), expected["model"])
    np.testing.assert_allclose(series.rate(), expected["gpar"])
    assert (model.features_.tolist(), str(model.steps_[0])) == (["NA", "007", "é"], "2020-01")
    assert model.resume(2).draws_["c"].shape == (2, 5)
    model.save(tmp_path / "m")
    assert_same_bits(gpdpfa.load(tmp_path / "m"), model)
    assert series.resume(2).draws_["c"].shape == (1, 5)


def test_the_file_is_plain_arrays_and_json():
    with np.load(FIXTURES / "model-v1.gpdpfa", allow_pickle=False) as file:
        assert all(name.endswith(".json") or file[name].dtype.kind in "biuf" for name in file.files)


def test_truncated_foreign_and_newer_files_are_told_apart(tmp_path):
    good, path = FIXTURES / "model-v1.gpdpfa", tmp_path / "m.npz"
    for content in (b"", b"a,b\n", good.read_bytes()[:-100]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a gpdpfa model, or is truncated"):
            gpdpfa.load(path)
    np.savez(path, x=[1])
    with pytest.raises(ValueError, match="not a gpdpfa model"):
        gpdpfa.load(path)
    rewrite(good, path, "header.json", lambda text: text.replace(b'"version": 1', b'"version": 99'))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        gpdpfa.load(path)


@settings(
    max_examples=300, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(st.data())
@pytest.mark.slow
def test_no_content_crashes_the_core(tmp_path, data):
    good = FIXTURES / data.draw(
        st.sampled_from(
            [
                "model-v1.gpdpfa",
                "options-v2.gpdpfa",
                "tensor-v2.gpdpfa",
                "wide-v3.gpdpfa",
                "pairs-v4.gpdpfa",
                "etas-v4.gpdpfa",
                "rows-v5.gpdpfa",
            ]
        )
    )
    with np.load(good) as archive:
        arrays = [name for name in archive if not name.endswith(".json") and archive[name].size]
    member = f"{data.draw(st.sampled_from(arrays))}.npy"

    def corrupt(content):
        array = np.load(io.BytesIO(content))
        array = array.astype("f8" if array.dtype.kind == "f" else "i8")
        extremes = [np.nan, np.inf, 1e300] if array.dtype.kind == "f" else [2**31, 2**62]
        array.flat[data.draw(st.integers(0, array.size - 1))] = data.draw(
            st.sampled_from([-1, 0, 3, 70_000, *extremes])
        )
        np.save(
            buffer := io.BytesIO(),
            array.ravel()[1:] if data.draw(st.integers(0, 4)) == 0 else array,
        )
        return buffer.getvalue()

    path = rewrite(good, tmp_path / "corrupt.gpdpfa", member, corrupt)
    try:
        model = gpdpfa.load(path)
        with np.errstate(all="ignore"):
            assert model.resume(1).rate().shape == gpdpfa.load(good).rate().shape
    except ValueError as error:
        assert str(error).startswith(f"{path} is a damaged gpdpfa model: ")
    except OverflowError as error:  # A huge exposure is possible, and the fit says what it does.
        assert "latent counts are running away" in str(error)


def test_a_flipped_byte_is_caught(tmp_path):
    content = bytearray((FIXTURES / "model-v1.gpdpfa").read_bytes())
    content[content.index(b"chain0/state/theta.npy") + 200] ^= 1
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        gpdpfa.load(tmp_path / "m")


def test_a_failed_save_leaves_the_old_file(counts, tmp_path, monkeypatch):
    (tmp_path / "m").write_text("old")

    def disk_full(*_):
        raise OSError("no space")

    monkeypatch.setattr("gpdpfa._storage.writer.write_array", disk_full)
    with pytest.raises(OSError, match="no space"):
        fit_quietly(quick(), counts).save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_would_not_open_never_takes_a_good_ones_place(counts, tmp_path):
    model = quick().fit(counts)
    model.save(tmp_path / "m")
    good = (tmp_path / "m").read_bytes()
    model._fit.chains[0].draws[-1].traces["gamma0"] = np.nan
    with pytest.raises(ValueError, match=r"nothing was saved.*gamma0"):
        model.save(tmp_path / "m")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [good]


def test_a_season_in_the_month_that_version_4_wrote_opens():
    model = gpdpfa.load(FIXTURES / "month-v4.gpdpfa")
    expected = json.loads((FIXTURES / "expected-month-v4.json").read_text())
    np.testing.assert_allclose(model.rate(), expected["rate"], rtol=1e-6)
    assert model.effects_["level"].unique().tolist() == [*range(1, 31), "last"]


@pytest.mark.filterwarnings("ignore:the covariate 'price' is 100")
@pytest.mark.parametrize("seed", range(6))
def test_a_huge_theta_behind_a_tiny_effect_opens(seed, tmp_path):
    rng = np.random.default_rng(seed)
    model = quick(3, n_burnin=20, random_state=seed)
    model.fit(rng.poisson(8, (5, 2)), covariates={"price": rng.normal(10, 1, 5)})
    model.partial_fit(np.full((1, 2), 10**11), covariates={"price": [100.0]}).save(tmp_path / "m")
    assert_same_bits(gpdpfa.load(tmp_path / "m"), model)


def test_the_next_save_removes_a_killed_ones_draft_and_spares_a_living_ones(counts, tmp_path):
    killed = f"""
        import os, signal
        from gpdpfa._storage.files import atomic_file
        with atomic_file({str(tmp_path / "m")!r}):
            os.kill(os.getpid(), signal.SIGKILL)
    """
    run([sys.executable, "-c", textwrap.dedent(killed)], check=False)
    (litter,) = tmp_path.iterdir()
    with atomic_file(tmp_path / "m") as living:
        assert not litter.exists()
        quick().fit(counts).save(tmp_path / "m")
        living.write(b"last")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"last"]
