"""Simulated data written to Stata, SPSS and SAS files and read back, and columns of odd types."""

import datetime as dt
import re
import uuid
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from every_model import CASES, numbers, study

import ordqr
from ordqr.design import build
from ordqr.design.data import rounding

TERMS = "x + g + C(b)"


def read(formula, data, **options):
    return build.from_formula(formula, data, build.Reading(**options), {})


def warnings_of(design):
    return " ".join(note.text for note in design.notes if note.warns)


def follow(message, data):
    """Run the assignment that a message advises."""
    code = re.search(r"write (data\[.*?\))(, which|\.$)", message)[1]
    exec(code, {"data": (data := data.copy()), "pd": pd})
    return data


def stata(data, path, labels=None, **options):
    data.to_stata(path / "a.dta", value_labels=labels, write_index=False)
    return pd.read_stata(path / "a.dta", **options)


def spss(data, path, labels=None):
    pyreadstat.write_sav(data, path / "a.sav", variable_value_labels=labels)
    return pd.read_spss(path / "a.sav")


def sas(data, path):
    pyreadstat.write_xport(data, path / "a.xpt", file_format_version=5)
    return pd.read_sas(path / "a.xpt")


@cache
def clean_fit(name):
    return CASES[name].fit(study(), TERMS)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("through", [spss, sas])
def test_a_file_gives_the_clean_frames_fit(name, through, tmp_path):
    data = through(study(), tmp_path)
    res, clean = CASES[name].fit(data, TERMS), clean_fit(name)
    np.testing.assert_array_equal(res.params, clean.params)
    # These formats hold every number as a float, which patsy names so.
    assert res.model.exog_names == clean.model.exog_names
    res.save(tmp_path / "fit")
    expected = numbers(clean.predict(study()))
    for fit, new in ((ordqr.load(tmp_path / "fit"), data), (res, study()), (clean, data)):
        np.testing.assert_array_equal(numbers(fit.predict(new)), expected)


@pytest.mark.parametrize("dtype", [object, "category", pd.ArrowDtype(pa.binary())])
def test_bytes_are_text(dtype):
    data = study()
    raw = data.g.map({"a": b"caf\xe9", "b": "thé".encode(), "c": b" "}).astype(dtype)
    design = read("y ~ g", data.assign(g=raw))
    assert design.names == ("Intercept", "g[T.thé]")
    assert design.dropped == {"missing": (data.g == "c").sum()}
    with pytest.raises(ValueError, match="'k' is text"):
        read("y ~ k", data.assign(k=data.k.astype(str).str.encode("ascii").astype(dtype)))


def test_statas_missing_values_are_missing(tmp_path):
    data = study().assign(x=lambda d: d.x.mask(d.index < 3))
    design = read("y ~ x", stata(data, tmp_path, convert_missing=True))
    np.testing.assert_array_equal(design.X[:, 1], data.x[3:])


@pytest.mark.parametrize("through", [stata, spss])
@pytest.mark.parametrize("labelled_rows", [0, 3])
def test_the_advice_on_a_labelled_number_works(through, labelled_rows, tmp_path):
    data = study().assign(k=lambda d: d.k.mask(d.index < labelled_rows, 999))
    labelled = through(data, tmp_path, {"k": {999: "No answer"}})
    try:
        message = warnings_of(read("y ~ k", labelled))
    except ValueError as error:
        message = str(error)
    assert "Categorical" in message
    design = read("y ~ k", follow(message, labelled))
    np.testing.assert_array_equal(design.X[:, 1], data.k[labelled_rows:])
    assert not warnings_of(read("y ~ C(k)", labelled))


def test_the_advice_on_a_labelled_number_inside_a_term_works(tmp_path):
    labelled = stata(study(), tmp_path, {"k": {999: "No answer"}})
    with pytest.raises(ValueError, match="'k' is a Categorical") as caught:
        read("y ~ np.log(k)", labelled)
    design = read("y ~ np.log(k)", follow(str(caught.value), labelled))
    np.testing.assert_allclose(design.X[:, 1], np.log(study().k))


def test_a_labelled_number_as_the_response(tmp_path):
    labelled = stata(study(), tmp_path, {"k": {999: "No answer"}})
    np.testing.assert_array_equal(read("k ~ x", labelled).y, study().k)
    message = warnings_of(read("k ~ x", labelled, response="detect"))
    assert read("k ~ x", follow(message, labelled), response="detect").levels is None
    assert not warnings_of(read("k ~ x", labelled, response="ordinal"))


def answers(levels):
    values = np.array(levels, dtype=object)[np.arange(120) % len(levels)]
    is_text = any(isinstance(level, str) for level in levels)
    y = pd.Categorical(values, levels, ordered=True) if is_text else values.astype(float)
    return pd.DataFrame({"y": y, "x": np.arange(120.0)})


@pytest.mark.parametrize(
    ("scale", "others"),
    [
        (["Poor", "Fair", "Good"], ["Don’t know", "REFUSED"]),
        (["Never", "Often"], ["8. DK", "Prefer not to say", "N/A"]),
        (["Poor", "Good"], ["Not sure", "No answer"]),
        (["Poor", "Good"], [99]),
        ([1, 2, 3, 4, 5], [8, 9]),
        ([1, 2, 3, 4, 5], [7]),
        ([0, 1], [9]),
        (list(range(11)), [77, 88, 99]),
        ([1, 2, 3], [-1]),
        ([0, 1, 2, 3], [-9, -8, -1]),
        ([1, 2, 3], [-9, 998]),
        ([-2, -1, 0, 1, 2], [-99]),
    ],
)
def test_nonresponse_is_warned_of_and_the_advice_works(scale, others):
    data = answers(scale + others)
    message = warnings_of(read("y ~ x", data, response="ordinal"))
    design = read("y ~ x", follow(message, data), response="ordinal")
    assert list(design.levels) == scale
    assert not warnings_of(design)


@pytest.mark.parametrize(
    "scale",
    [
        ["None", "Mild", "Severe"],
        ["Disagree", "Not sure", "Agree"],
        ["Declined", "Stable", "Improved"],
        ["Not at all", 2, 3, "Very"],
        [-2, -1, 0, 1, 2],
        [-2, -1, 1, 2],
        [-1, 0, 1, 2, 3],
        [-3, -2, -1, 0],
        [1, 3, 5, 7, 9],
        [0, 25, 50, 75, 100],
        [0, 33, 66, 99],
        [1, 2, 4, 8],
        list(range(1, 10)),
    ],
)
def test_a_sound_scale_is_not_warned_of(scale):
    assert not warnings_of(read("y ~ x", answers(scale), response="ordinal"))


def change_scores(n, precision):
    rng = np.random.default_rng(0)
    before, step = np.round(rng.normal(70, 9, n), 1), rng.choice([-0.1, 0, 0.1, 0.2, 0.3], n)
    change = np.round(before + step, 1).astype(precision) - before.astype(precision)
    return pd.DataFrame({"change": change, "step": step, "x": rng.normal(size=n)})


@pytest.mark.parametrize(("n", "precision"), [(20, float), (600, float), (600, np.float32)])
def test_values_equal_but_for_rounding_are_one(n, precision):
    data = change_scores(n, precision)
    assert data.change.nunique() > 5
    np.testing.assert_array_equal(read("change ~ x", data).y, data.step)
    levels = [-0.1, 0, 0.1, 0.2, 0.3]
    for given in (None, levels):
        assert list(read("change ~ x", data, response="ordinal", levels=given).levels) == levels
    exact = read("x ~ C(step)", data)
    for term in ("C(change)", "C(change + 0)"):
        fixed = read(f"x ~ {term}", data).fixed
        np.testing.assert_array_equal(fixed.values, exact.X)
        np.testing.assert_array_equal(fixed.new(data.head(3)), exact.X[:3])
    assert len(read("x ~ (1 | change)", data).random[0].labels) == 5


def test_real_differences_are_never_taken_for_rounding():
    rng = np.random.default_rng(0)
    noise, codes = rng.normal(size=900), rng.integers(0, 3, 900)
    for values in (
        noise,
        noise + 1e12,
        noise * 1e-30,
        np.exp(4 * noise),
        noise.astype(np.float32).astype(float),
        noise + 1e9 * codes,
        np.round(noise, 1) + 1e6 * codes,
        np.round(noise) + 1e9 * (1 + codes),
        np.r_[noise, 1e15, -1e300],
        np.float32([0, 0.01, 10, 100])[np.arange(900) % 4].astype(float),
        np.float32([0, 1e-7, 10, 100])[np.arange(900) % 4].astype(float),
        np.array([0, 2**-10, 1, 2])[np.arange(900) % 4],
        *(1013.0 * (100 + np.arange(900) % 20) + codes / step for step in (4, 10, 1000)),
        np.float32(1013.0 * (1000 + np.arange(900) % 20) + codes / 10).astype(float),
        1.7e9 + np.arange(900) % 20 * 60 + codes / 1000,
        np.r_[np.round(3 * noise) / 3, 99999998, 99999999],
    ):
        np.testing.assert_array_equal(rounding.merged(values), values)


@pytest.mark.parametrize("formula", ["change ~ x", "x ~ C(change)", "x ~ (1 | change)"])
def test_every_merge_is_noted(formula):
    data = change_scores(600, np.float32)
    assert [note.kind for note in read(formula, data).notes] == ["merged_values"]
    assert not read(formula, data.assign(change=data.step)).notes


def test_merged_clusters_are_warned_of():
    with pytest.warns(ordqr.ModelWarning, match="'change' that differ only by rounding"):
        assert read("x ~ 1", change_scores(600, float)).clusters("change").max() == 4


def test_a_new_id_is_not_taken_for_its_neighbour():
    known = np.array([102464.1, 103477.1])
    new = np.array([102464.2, np.nextafter(102464.1, 0), np.float32(103477.1)])
    assert rounding.nearest(new, known).tolist() == [-1, 0, 1]


def test_the_tolerance_is_that_of_the_precision_that_the_values_show():
    single = np.float32([1.2, 3.7]).astype(float)
    assert 1.2 * rounding.tolerance(single) > abs(single[0] - 1.2) > 0
    assert max(map(rounding.tolerance, ([1.2, 3.7], [1.0, 2.5, 16e6]))) < 1e-15


@pytest.mark.parametrize("name", ["em", "ordinal"])
def test_patsys_names_for_whole_levels_still_work(name):
    res = CASES[name].fit(study().astype({"b": float}), "C(b) * x")
    assert res.params["C(b)[T.1.0]:x"] == res.params["C(b)[T.1]:x"]
    assert res.t_test("C(b)[T.1.0] = 0").effect == res.params["C(b)[T.1]"]


def test_text_that_looks_like_a_whole_number_keeps_its_name():
    data = study().assign(v=lambda d: np.where(d.b, "2.0", "1.0"), d=lambda d: d.t / 2)
    assert read("y ~ C(v) + C(d)", data).names[1:] == ("C(v)[T.2.0]", "C(d)[T.0.5]", "C(d)[T.1]")


def test_whole_categories_and_levels_have_no_decimal_point():
    res = CASES["ordinal"].fit(study().astype({"r": float, "b": float}), "C(b)")
    assert res.model.exog_names == ["Intercept", "C(b)[T.1]"]
    assert list(map(str, res.predict(study(), which="prob").columns)) == ["0", "1", "2"]
    assert "1/2" in str(res.summary())


FORMS = [int, float, str, "{:.1f}".format, " {} ".format, lambda v: str(v).encode(), Decimal]


@pytest.mark.parametrize("fitted", FORMS)
@pytest.mark.parametrize("factor", ["id", "g:id"])
def test_a_known_id_is_known_in_any_type(fitted, factor):
    data = study()
    (term,) = read(f"y ~ (1 | {factor})", data.assign(id=data.id.map(fitted))).random
    for form in FORMS:
        np.testing.assert_array_equal(term.new_codes(data.assign(id=data.id.map(form))), term.codes)
        assert term.new_codes({"id": [form(7)], "g": ["a"]}) == [-1]


def test_ids_that_are_padded_long_mixed_or_dates():
    data = study()
    days = pd.to_datetime(data.id, unit="D")
    for fitted, new in (
        (data.id.map("{:05d}".format), data.id),
        (data.id.astype(object).mask(data.t == 1, data.id.astype(str)), data.id),
        (data.id.astype("uint64") + np.uint64(2**63), data.id.map(lambda v: str(v + 2**63))),
        (days, days.astype(str)),
        (days.dt.date, days),
    ):
        (term,) = read("y ~ (1 | id)", data.assign(id=fitted)).random
        np.testing.assert_array_equal(term.new_codes(data.assign(id=new)), data.id - 100)
    (term,) = read("y ~ (1 | id)", data.assign(id=data.id + 2**60)).random
    with pytest.raises(ValueError, match="could be any of"):
        term.new_codes({"id": [float(2**60)]})


def odd_columns(n):
    loop = []
    loop.append(loop)
    cells = [b"\xff\0", {"a": 1}, {1}, np.ones(2), loop, object(), len, uuid.uuid4(), 1j, 10**30]
    cells += [dt.timedelta.max, dt.datetime.max, np.datetime64("2020"), np.longdouble(1), "\udc80"]
    arrow = [
        pa.array(["a"] * n, pa.string_view()),
        pa.array([[1]] * n),
        pa.array([{"a": 1}] * n),
        pa.array([2**31 - 1] * n, pa.date32()),
    ]
    columns = [pd.Series([cell] * n, dtype=object) for cell in cells]
    columns += [np.ones(n, kind) for kind in (complex, np.float16, np.longdouble, ">f8", "S2")]
    columns += [pd.arrays.ArrowExtensionArray(values) for values in arrow]
    columns += [pd.arrays.SparseArray(np.zeros(n)), pd.Categorical([object()] * n)]
    return {f"odd{j}": column for j, column in enumerate(columns)}


@pytest.mark.parametrize("name", ["em", "pattern_mixture", "shared_parameter"])
def test_an_unused_column_stops_neither_a_fit_nor_a_save(name, tmp_path):
    data = study()
    n, polars = len(data), pl.from_pandas(data)
    for table in (
        data.assign(**odd_columns(n)),
        dict(data.items()) | {"matrix": np.ones((n, 2)), "ragged": [[1]] * (n - 1) + [[1, 2]]},
        polars.with_columns(
            long=pl.Series([2**63 + 5] * (n - 1) + [None], dtype=pl.UInt64),
            longer=pl.Series([2**100] * n, dtype=pl.Int128),
            nested=pl.Series([[1]] * n),
            raw=pl.Series([b"\xff"] * n),
            empty=pl.lit(None),
        ),
    ):
        CASES[name].fit(table, TERMS).save(tmp_path / "fit")
        np.testing.assert_array_equal(ordqr.load(tmp_path / "fit").params, clean_fit(name).params)


@pytest.mark.parametrize(
    "make",
    [lambda d: d, lambda d: d.dt.date, lambda d: d - d.min(), lambda d: d.dt.to_period("D")],
)
def test_the_advice_on_dates_works(make):
    data = study().assign(when=lambda d: make(pd.to_datetime(d.k, unit="D")))
    with pytest.raises(ValueError, match="holds dates") as caught:
        read("y ~ when", data)
    code = re.search(r"such as (.*)\. To use", str(caught.value))[1]
    assert np.corrcoef(eval(code, {"data": data, "pd": pd}), data.k)[0, 1] == pytest.approx(1)
