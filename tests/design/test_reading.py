"""Formulas and arrays, read into a design."""

import numpy as np
import pandas as pd
import patsy
import pytest

import ordqr
from ordqr.design import build
from ordqr.design.formula.syntax import Bar, parse


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=60),
            "x": rng.uniform(1, 5, 60),
            "k": rng.integers(1, 4, 60),
            "g": rng.choice(["a", "b", "c"], 60),
            "id": np.arange(60) // 5,
        }
    )


def read(formula, data, **options):
    return build.from_formula(formula, data, build.Reading(**options), {})


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + k",
        "0 + x",
        "x * g - 1",
        "C(k) + np.log(x)",
        "bs(x, 4) + center(k)",
        "C(g, Treatment('b')):x + I(x**2)",
        "C(g, levels=['c', 'a', 'b'])",
        "I((k == 1) | (x > 4)) + Q('x')",
    ],
)
def test_matrices_and_names_are_patsys(data, terms):
    design, expected = read(f"y ~ {terms}", data), patsy.dmatrix(terms, data)
    assert design.names == tuple(expected.design_info.column_names)
    np.testing.assert_allclose(design.X, expected)
    np.testing.assert_allclose(design.fixed.new(data.iloc[5:8]), design.X[5:8], atol=1e-12)


def test_formulas_see_the_callers_names(data):
    def bend(x):
        return np.abs(x - knot)

    knot, power, outside = 3, 2, np.arange(60.0) % 7  # noqa: F841
    data.loc[0, "x"] = np.nan
    model = ordqr.bqr("y ~ bend(x) + I(x**power) + outside", data)
    np.testing.assert_allclose(
        model.exog[:, 1:], np.column_stack([bend(data.x), data.x**2, outside])[1:]
    )
    assert "outside" not in data


def test_a_term_that_fills_missing_values_keeps_their_rows(data):
    data.loc[:4, "x"] = np.nan
    assert read("y ~ x.fillna(0)", data).X[:, 1].tolist() == data.x.fillna(0).tolist()


@pytest.mark.parametrize(
    ("text", "fixed", "bars"),
    [
        ("y ~ x + (1 + x | id)", "x", [Bar("1 + x", ("id",), True)]),
        ("y ~ (x || id)", "1", [Bar("x", ("id",), False)]),
        ("y ~ x + (1|id) - 1", "x - 1", [Bar("1", ("id",), True)]),
        ("y ~ (1 | a/b) + x", "x", [Bar("1", ("a",), True), Bar("1", ("a", "b"), True)]),
        ('y ~ Q("a|b") + (1 | Q("my id"))', 'Q("a|b")', [Bar("1", ("my id",), True)]),
        ("y ~ (a + b)**2 + I(a | b)", "(a + b)**2 + I(a | b)", []),
    ],
)
def test_bars_are_cut_out(text, fixed, bars):
    assert parse(text) == ("y", fixed, tuple(bars), (), "")


def test_groups_argument_equals_a_bar(data):
    (bar,) = read("y ~ x + (1 + x | id)", data).random
    for groups in ("id", data.id, data.id.to_numpy(), data.id[::-1]):
        (term,) = read("y ~ x", data, groups=groups, re_formula="~ x").random
        np.testing.assert_array_equal(term.codes, bar.codes)
        np.testing.assert_array_equal(term.Z, bar.Z)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:(1 | id)", "Random effects are a term of their own"),
        ("y ~ x + ((1 | id))", "Random effects are a term of their own"),
        ("y ~ x - (1 | id)", "Random effects are a term of their own"),
        ("y ~ (1 | id) + (0 + x | id)", r"\|\| id"),
        ("y ~ (1 | ID)", "Did you mean 'id'"),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ np.log(X)", "Did you mean 'x'"),
        ("y ~ type", "'type' is not a column"),
        ("y ~ log(x)", r"np.log\("),
        ("y ~ k^2", r"I\(k\*\*2\)"),
        ("y ~ I(k^2)", "exclusive or"),
        ("y ~ .", "List them"),
        ("y ~ (x", "brackets"),
        ("y ~ x k", "Cannot read"),
        ("x + k", "response ~ terms"),
        ("y - x ~ k", r"I\(...\)"),
        ("y + x ~ k", "one response"),
        ("y ~ x + y", "both the response and a predictor"),
        ("y ~ 0", "no coefficients"),
        ("y ~ np.log(x - 2)", "'np.log.x - 2.' is infinite or undefined"),
        ("np.log(y) ~ x", "'np.log.y.' is infinite or undefined"),
        (
            "y ~ x + k + I(2 * x - 1)",
            r"'I\(2 \* x - 1\)' is a linear combination of 'Intercept', 'x',",
        ),
        ("g ~ x", "not numeric"),
    ],
)
def test_bad_formulas_are_explained(data, formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula, data)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x=d.x.where(d.index != 3, np.inf)), {}, "'x' is infinite .* 1 row"),
        (lambda d: d.assign(y=d.y.where(d.index != 3, -np.inf)), {}, "'y' is infinite"),
        (lambda d: d.assign(x=np.nan), {}, "No rows .* 'x'"),
        (lambda d: d.iloc[:0], {}, "No rows"),
        (lambda d: d.iloc[:2], {}, "too few rows"),
        (lambda d: d.assign(y=2.0), {}, "'y' is constant"),
        (lambda d: d.assign(x=2.0), {}, "collinear"),
        (lambda d: d.assign(x=d.x.where(d.index > 1)), {"missing": "raise"}, r"'x' \(2 rows"),
        (lambda d: d, {"missing": "none"}, "'drop', 'raise'"),
        (lambda d: d, {"weights": "y"}, "negative"),
        (lambda d: d, {"weights": np.zeros(60)}, "every weight is zero"),
        (lambda d: d, {"weights": np.ones(59)}, "60 rows"),
        (lambda d: d, {"weights": pd.Series(1.0, range(1, 61))}, "index"),
        (lambda d: d, {"groups": np.ones(60)}, "only one group"),
        (lambda d: d, {"groups": np.arange(60)}, "has one row"),
        (lambda d: d, {"re_formula": "~ x"}, "needs groups"),
        (lambda d: d.to_numpy(), {}, "DataFrame"),
    ],
)
def test_bad_data_is_explained(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        read("y ~ x", change(data), **options)


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (25, "q=0.25"),
        (0, "between"),
        (np.nan, "between"),
        ([], "empty"),
        ([0.5, 0.5], "repeats"),
        ("a", "number"),
    ],
)
def test_bad_quantiles_are_explained(data, q, message):
    with pytest.raises(ValueError, match=message):
        ordqr.bqr("y ~ x", data, q=q)


def test_a_column_far_from_zero_is_not_mistaken_for_the_intercept(data):
    assert read("y ~ I(x + 1e10)", data).X.shape == (60, 2)


def test_an_id_as_a_factor_is_refused_before_it_is_allocated(monkeypatch):
    big = pd.DataFrame({"y": np.arange(400_000.0), "id": np.arange(400_000) // 2})
    with pytest.raises(ValueError, match=r"640 GB.*limit of 2 GB.*C\(id\).*max_design_gb"):
        read("y ~ C(id)", big)
    monkeypatch.setattr(ordqr.config, "max_design_gb", 1e-6)
    with pytest.raises(ValueError, match="limit"):
        read("y ~ C(id)", big.head(40))
    monkeypatch.setattr(ordqr.config, "max_design_gb", 1)
    assert read("y ~ C(id)", big.head(40)).X.shape == (40, 20)


def test_arrays_get_statsmodels_names_and_lose_incomplete_rows(data):
    X = np.column_stack([data.x, np.ones(60), data.k])
    X[2, 0] = np.nan
    design = build.as_design(np.ma.array(data.y, mask=data.index == 5), X, build.Reading())
    assert design.names == ("x1", "const", "x2")
    assert set(range(60)) - set(design.index) == {2, 5}


def test_arrays_with_different_indexes_or_lengths_are_refused(data):
    with pytest.raises(ValueError, match="indexes"):
        build.as_design(data.y, data[["x"]][::-1], build.Reading())
    with pytest.raises(ValueError, match="shape"):
        build.as_design(data.y, np.ones(3), build.Reading())


def test_a_group_drawn_twice_counts_as_two(data):
    design = read("y ~ x + (1 | id)", data)
    sample = design.resample(np.array([2, 0, 1] + [0] * 9), design.outer_groups)
    assert np.bincount(sample.random[0].codes).tolist() == [5, 5, 5]
    for group in range(3):
        assert set(sample.y[sample.random[0].codes == group]) in (
            set(data.y[:5]),
            set(data.y[10:15]),
        )


RATINGS = np.array(["low", "mid", "high"])
RANKS = np.arange(60) % 3


@pytest.mark.parametrize(
    ("values", "levels", "expected"),
    [
        (pd.Categorical(RATINGS[RANKS], RATINGS, ordered=True), None, list(RATINGS)),
        (RATINGS[RANKS], list(RATINGS), list(RATINGS)),
        (pd.Categorical(RATINGS[RANKS]), RATINGS, list(RATINGS)),
        (np.array([1, 5, 10])[RANKS], None, [1, 5, 10]),
        (RANKS + 1.0, None, [1.0, 2.0, 3.0]),
        (2.0 - RANKS, [2, 1, 0], [2, 1, 0]),
    ],
)
def test_ordinal_responses_keep_their_order(data, values, levels, expected):
    design = read("y ~ x", data.assign(y=values), response="ordinal", levels=levels)
    assert list(design.levels) == expected
    np.testing.assert_array_equal(design.y, RANKS)


def test_an_empty_category_is_dropped_with_a_note(data):
    y = pd.Categorical(RATINGS[RANKS], ["low", "none", "mid", "high"], ordered=True)
    design = read("y ~ x", data.assign(y=y), response="detect")
    np.testing.assert_array_equal(design.y, RANKS)
    assert "'none'" in design.notes[0].text


@pytest.mark.parametrize(
    ("values", "levels", "message"),
    [
        (RATINGS[RANKS], None, "'low', 'mid', 'high'.*levels="),
        (pd.Categorical(RANKS), None, "levels="),
        (
            RATINGS[RANKS],
            ["low", "Mid ", "high"],
            "'mid' differs from 'Mid ' only in case or spaces",
        ),
        (RATINGS[RANKS], ["low", "high"], "not in levels: 'mid'"),
        (RATINGS[RANKS], {"low", "mid", "high"}, "lowest to highest"),
        (np.ones(60), None, "one category"),
        (np.arange(60), None, "60 categories"),
    ],
)
def test_bad_ordinal_responses_are_explained(data, values, levels, message):
    with pytest.raises(ValueError, match=message):
        read("y ~ x", data.assign(y=values), response="ordinal", levels=levels)


@pytest.mark.parametrize(
    "labels",
    [["18-24", "25-34", "65+"], ["<5", "5-10", ">10"], ["0", "1", "2+"], ["5 mg", "10 mg", "none"]],
)
def test_bands_and_doses_are_factors(data, labels):
    assert read("y ~ g", data.assign(g=np.array(labels)[RANKS])).X.shape == (60, 3)


def test_digits_are_a_factor_only_when_declared(data):
    digits = RANKS.astype(str)
    assert read("y ~ g", data.assign(g=pd.Categorical(digits))).X.shape == (60, 3)
    with pytest.raises(ValueError, match=r"C\(g\)"):
        read("y ~ g", data.assign(g=digits))


def test_many_numbers_with_a_unit_are_refused(data):
    with pytest.raises(ValueError, match="' *[\\d.]+ kg'.*strip"):
        read("y ~ x", data.assign(x=data.x.round(2).astype(str) + " kg"))


def test_a_keyword_as_a_name_is_explained(data):
    with pytest.raises(ValueError, match=r'Q\("lambda"\)'):
        read("y ~ lambda", data.rename(columns={"g": "lambda"}))


def test_new_rows_in_every_usual_form(data):
    fixed, row = read("y ~ x + g", data).fixed, {"x": 2.0, "g": "b"}
    for new in (row, [row], pd.Series(row), {"x": [2.0], "g": "b"}):
        assert fixed.new(new).tolist() == [[1, 1, 0, 2]]


@pytest.mark.parametrize("twin", ["Café", "café ", "café.", "cafe\u0301", "ｃａｆé", "café\u200b"])
def test_levels_that_look_alike_are_noted(data, twin):
    design = read("y ~ g", data.assign(g=np.array(["café", twin, "tea"])[RANKS]))
    assert "look alike" in design.notes[0].text


@pytest.mark.parametrize(
    ("columns", "message"), [(["y;x"], "separator"), (["y", " x"], "Did you mean ' x'")]
)
def test_a_misread_header_is_explained(columns, message):
    with pytest.raises(ValueError, match=message):
        read("y ~ x", pd.DataFrame(1.0, range(5), columns))
