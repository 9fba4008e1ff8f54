"""Saved and pickled results, for every model class."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from every_model import CASES, numbers, study

import ordqr
from ordqr.results import storage

SAVED = Path(__file__).parent / "saved"
TERMS = "bs(x, 3) + center(k) + g"

pytestmark = pytest.mark.filterwarnings("ignore::ordqr.ModelWarning")


def reloaded(res, path, **options):
    res.save(path, **options)
    return ordqr.load(path)


def drawn(figure):
    return [line.get_xydata() for ax in figure.axes for line in ax.lines]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("q", [0.4, [0.3, 0.6]])
def test_loaded_and_unpickled_results_are_the_same(name, q, tmp_path):
    res, new = CASES[name].fit(study(), TERMS, q), study().iloc[10:20]
    summary = str(res.summary())
    for copy in reloaded(res, tmp_path / "fit"), pickle.loads(pickle.dumps(res)):
        assert type(copy) is type(res)
        assert str(copy.summary()) == summary
        pd.testing.assert_frame_equal(pd.DataFrame(copy.resid), pd.DataFrame(res.resid))
        np.testing.assert_array_equal(numbers(copy.predict(new)), numbers(res.predict(new)))
        np.testing.assert_equal(drawn(copy.plot_fit("x")), drawn(res.plot_fit("x")))


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_result_bootstraps_and_a_bootstrap_saves(name, tmp_path):
    res = CASES[name].fit(study(), "x")
    boot = reloaded(res, tmp_path / "fit").bootstrap(4, seed=1)
    pd.testing.assert_frame_equal(boot.replicates, res.bootstrap(4, seed=1).replicates)
    assert str(reloaded(boot, tmp_path / "fit").summary()) == str(boot.summary())


@pytest.mark.parametrize("name", CASES)
def test_files_of_format_1_still_open(name):
    expected = json.loads((SAVED / "v1" / "expected.json").read_text())[name]
    res = ordqr.load(SAVED / "v1" / f"{name}.ordqr")
    assert type(res).__name__ == expected["class"]
    np.testing.assert_allclose(res.summary_frame().iloc[:, :6], expected["table"], rtol=1e-9)
    np.testing.assert_allclose(
        numbers(res.predict(study().head())), expected["predicted"], rtol=1e-9
    )
    assert pytest.approx(expected["G"]) == res.G
    assert res.model.title in str(res.summary())
    assert res.plot_diagnostics().axes
    assert np.isfinite(res.bootstrap(3, seed=0).bse).all()


def test_columns_and_indexes_of_any_type_come_back(tmp_path):
    data = study()
    days = pd.to_datetime(data.k, unit="D")
    data = data.assign(
        nullable=data.k.astype("Int64").where(data.k > 20),
        arrow=data.x.astype("double[pyarrow]"),
        text=data.g.astype("string").where(data.k > 20),
        bins=pd.cut(data.x, 3),
        zoned=days.dt.tz_localize("Europe/Paris"),
        month=days.dt.to_period("M"),
        day=days.dt.date,
        gap=days - days.min(),
        mixed=[[1, "a", None, 2.5][k % 4] for k in data.k],
    ).set_axis(pd.MultiIndex.from_arrays([data.g, days], names=["site", "when"]))
    frame = reloaded(CASES["em"].fit(data, "x + bins"), tmp_path / "fit").model.design.frame
    assert frame.index.equals(data.index)
    for name, column in data.items():
        assert frame[name].dropna().tolist() == column.dropna().tolist(), name


def test_other_columns_can_be_left_out(tmp_path):
    res = CASES["mixed_bayes"].fit(study().assign(patient="Confidential"))
    copy = reloaded(res, tmp_path / "fit", other_columns=False)
    assert set(copy.model.design.frame) == {"y", "x", "g", "id"}
    assert str(copy.summary()) == str(res.summary())


def test_loading_evaluates_no_formula_and_holds_no_pickle(tmp_path, monkeypatch):
    CASES["em"].fit(study(), TERMS).save(tmp_path / "fit")
    monkeypatch.delattr(patsy, "ModelDesc")
    res = ordqr.load(tmp_path / "fit")
    assert "bs(x, 3)" in str(res.summary())
    assert len(res.predict()) == res.nobs
    with pytest.raises(AttributeError, match="ModelDesc"):
        res.predict(study())
    with np.load(tmp_path / "fit", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive if name != storage.DOCUMENT)


def fit_with_own_function():
    bend, knots = (lambda x: abs(x - 5)), np.array([30.0, 60.0])  # noqa: F841
    return ordqr.qrem("y ~ bend(x) + np.log(k) + bs(k, knots=knots)", study()).fit()


def test_the_callers_functions(tmp_path):
    res, path = fit_with_own_function(), tmp_path / "fit"
    expected = res.predict(study())
    assert pickle.loads(pickle.dumps(res)).predict(study()).equals(expected)
    with pytest.raises(ValueError, match="'bend'.*namespace="):
        reloaded(res, path).predict(study())
    assert ordqr.load(path, {"bend": lambda x: abs(x - 5)}).predict(study()).equals(expected)
    with pytest.raises(ValueError, match="changed since the fit"):
        ordqr.load(path, {"bend": abs}).predict(study())


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    res, path = CASES["em"].fit(study()), tmp_path / "fit"
    res.save(path)
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files_are_explained(tmp_path, monkeypatch):
    res, path = CASES["em"].fit(study()), tmp_path / "fit"
    res.save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content in (
        whole[:10],
        whole[:middle],
        whole[:-5],
        whole[:middle] + bytes(200) + whole[middle + 200 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            ordqr.load(path)
    for content in (b"", b"y,x\n1,2\n", pickle.dumps(res)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not an ordqr results file"):
            ordqr.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("sheet.xml", "")
    with pytest.raises(ValueError, match="not an ordqr results file"):
        ordqr.load(path)
    with monkeypatch.context() as newer:
        newer.setattr(storage, "VERSION", 99)
        res.save(path)
    with pytest.raises(ordqr.FormatError, match="version 99, from a newer ordqr"):
        ordqr.load(path)
