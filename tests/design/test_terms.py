"""Terms for new rows, the built-in functions, and formulas of any length."""

import re

import numpy as np
import pandas as pd
import patsy
import pytest
from every_model import CASES, numbers, study

import ordqr
from ordqr.design import build
from ordqr.design.formula.expansion import expand

OWN = {
    "pd": pd,
    "shifted": lambda x: x - x.min(),
    "capped": lambda x: np.minimum(x, np.quantile(x, 0.98)),
    "high": lambda x: x > np.median(x),
    "bend": lambda x: abs(x - 2010),
    "nothing": None,
}


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    columns = {"year": rng.integers(2000, 2021, 300), "g": rng.choice(list("abc"), 300)}
    return pd.DataFrame(columns | {"x": rng.uniform(1, 9, 300), "y": rng.normal(size=300)})


def matrix(terms, data):
    return build.from_formula(f"y ~ {terms}", data, build.Reading(), OWN).fixed


@pytest.mark.parametrize(
    "terms",
    [
        "I(year - year.min())",
        "I(year / max(year))",
        "I(year > np.median(year))",
        "I((x - x.mean()) / x.std())",
        "np.log(Q('x') - Q('x').min() + 1)",
        "x.clip(*x.quantile([0.01, 0.99]))",
        "C(np.digitize(x, np.percentile(x, [30, 60])))",
        "I(x - x.iloc[0]):g",
        "I(x / len(x))",
        "np.maximum(x, 5 * np.ones(len(x)))",
        "bs(x - x.min(), knots=[x.median()])",
        "I(x - g.map(x.groupby(g).mean()).astype(float))",
        "year.astype('category')",
        "pd.cut(x, [0, 3, 6, 9])",
        "bend(year)",
        "poly(x, 2) + ns(year, 3)",
        "bs(x, df=4, knots=nothing)",
    ],
)
def test_a_row_means_alone_what_it_meant_in_the_fit(data, terms):
    fixed = matrix(terms, data)
    for rows in ([7], [data.x.argmax()], np.flatnonzero(data.year > 2017)):
        np.testing.assert_allclose(fixed.new(data.iloc[rows]), fixed.values[rows], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "shifted(year)",
        "capped(x)",
        "high(year)",
        "year.rank(method='dense')",
        "x.cumsum()",
        "x.cummax()",
        "x.shift().fillna(0)",
        "x.groupby(g).transform('max')",
        "pd.qcut(year, 3, labels=False)",
        "pd.cut(year, 3)",
        "pd.factorize(g)[0]",
    ],
)
def test_a_term_with_no_meaning_for_new_rows_is_refused_by_name(data, term):
    with pytest.raises(ValueError, match=re.escape(term[:6]) + ".*depends on other rows"):
        matrix(term, data).new(data.head())


@pytest.mark.parametrize("name", CASES)
def test_every_model_predicts_from_a_fitted_minimum(name, tmp_path):
    data, new = study(), study().query("k > 60")
    res = CASES[name].fit(data, "I(k - k.min())")
    by_hand = CASES[name].fit(data.assign(k=data.k - data.k.min()), "k")
    expected = numbers(by_hand.predict(new.assign(k=new.k - data.k.min())))
    res.save(tmp_path / "fit")
    for each in (res, ordqr.load(tmp_path / "fit")):
        np.testing.assert_allclose(numbers(each.predict(new)), expected)


def test_gaps_in_new_rows_are_never_filled_from_their_neighbours(data):
    new = {"x": [3, None, 8]}
    assert matrix("x.fillna(x.mean())", data).new(new)[1, 1] == data.x.mean()
    with pytest.raises(ValueError, match="depends on other rows"):
        matrix("x.ffill().fillna(0)", data).new(new)


def test_marginal_effects_hold_a_mean_fixed():
    a, b = (CASES["ordinal"].fit(study(), t) for t in ("I(x - x.mean())", "center(x)"))
    np.testing.assert_allclose(a.get_margeff().margeff, b.get_margeff().margeff, rtol=1e-6)


# From R's predict(poly(...), new) and predict(splines::ns(...), new).
FROM_R = {
    "poly(x, 3)": [
        [-0.657368875, 1.333839565, -2.874411287],
        [-0.230967443, -0.135699096, 0.38647525],
        [0.835036139, 1.827625908, 4.095263735],
    ],
    "ns(x, 3)": [
        [0.200136268, -0.565602497, 0.365466229],
        [-0.110488897, 0.480241539, -0.310309917],
        [-0.886928506, 0.550015342, 1.336913164],
    ],
    "ns(x, knots=[5, 9], intercept=True, boundary_knots=[2, 18])": [
        [-2.041787379, -0.599932112, 1.466500718, -0.866568606],
        [0.61123466, -0.016915474, 0.237777508, -0.140504891],
        [0.0, -1.160762943, 0.504087193, 1.656675749],
    ],
}


@pytest.mark.parametrize("term", FROM_R)
def test_poly_and_ns_are_rs(term):
    data = pd.DataFrame({"x": [1, 2, 4, 7, 8, 11, 15, 16, 20], "y": range(9)})
    new = matrix(f"0 + {term}", data).new({"x": [-3, 5, 25]})
    np.testing.assert_allclose(new, FROM_R[term], atol=1e-8)


def test_raw_polynomials_are_powers(data):
    np.testing.assert_allclose(matrix("poly(x, 2, raw=TRUE)", data).values[:, 2], data.x**2)


@pytest.mark.parametrize("term", ["cr(x, df=4)", "cc(x, df=4)", "te(cr(x, 3), cr(year, 3))"])
def test_the_advice_on_a_spline_beside_an_intercept_works(data, term):
    with pytest.raises(ValueError, match="intercept of its own") as caught:
        matrix(term, data)
    advised = str(caught.value).partition("write ")[2].removesuffix(".")
    assert matrix(advised, data).intercept.explicit


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("factor(g)", "C(x)"),
        ("as.factor(g)", "C(x)"),
        ("bs(x, knots=c(2, 4))", "[1, 2]"),
        ("ns(x, 3, Boundary.knots=[1, 9])", "boundary_knots="),
        ("ifelse(x > 2, 1, 0)", "np.where"),
        ("poly(year, 21)", "21 distinct values"),
        ("mine(x)", "Define or import it"),
    ],
)
def test_rs_spellings_are_translated(data, term, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        matrix(term, data)


@pytest.mark.parametrize(
    "text",
    [
        "a + b - a + c - 1 + d",
        "0 + a + 1 + b + a",
        "-1 + a * b * c - a:b + (d + 0)",
        "(a + b + c)**2 + d / (e + f) + (1 + g)",
        "a + (b - 1) + (c + d):(e + f) - 0",
        "(a * b * c * d)**15",
        "(a + b:c + d + e + a:f)**3 + (g + h)**1",
    ],
)
def test_expansion_is_patsys(text):
    expected = patsy.ModelDesc.from_formula(text).rhs_termlist
    assert [term.name() for term in expand(text)] == [term.name() for term in expected]


def test_a_long_formula_is_read():
    names = [f"v{j}" for j in range(600)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(610, 601)), columns=["y", *names])
    np.testing.assert_array_equal(matrix(" + ".join(names), data).values[:, 1:], data[names])
    assert len(expand(" + ".join(f"v{j}" for j in range(3000)))) == 3001


@pytest.mark.parametrize("keyword", ["exog", "exog_re"])
def test_an_array_argument_beside_a_formula_is_refused(keyword):
    data = study()
    with pytest.raises(ValueError, match=f"{keyword}= is for arrays"):
        ordqr.MixedBayesQuantReg.from_formula("y ~ x", data, groups="id", **{keyword: data[["t"]]})
