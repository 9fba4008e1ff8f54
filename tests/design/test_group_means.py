"""within() and between(), and the check that advises them."""

import numpy as np
import pandas as pd
import pytest
from every_model import CASES, GROUPED, numbers

import ordqr
from ordqr.design import build
from ordqr.models.fit_checks.correlated_effects import check_correlated_effects

SPLIT = "y ~ within(x, id) + between(x, id)"


def panel(link=0.7, groups=150, rows=4, seed=0):
    rng = np.random.default_rng(seed)
    ids, t = np.divmod(np.arange(groups * rows), rows)
    effect = rng.normal(size=groups)[ids]
    data = pd.DataFrame({"id": ids, "t": t, "effect": effect, "arm": ids % 2})
    data["x"] = link * effect + rng.normal(size=len(ids))
    data["y"] = data.x + effect + rng.normal(size=len(ids))
    return data.assign(r=np.digitize(data.y, [-1, 1]), n=rng.integers(1, 4, len(ids)))


def read(formula, data, **options):
    return build.from_formula(formula, data, build.Reading(**options), {})


def found(formula, data):
    return [term for note in check_correlated_effects(read(formula, data)) for term in note.terms]


@pytest.mark.parametrize("argument", ["weights", "freq_weights"])
def test_the_means_are_weighted_and_over_the_fitted_rows(argument):
    data = panel().assign(y=lambda d: d.y.mask(d.index % 7 == 0))
    kept = data.dropna()
    means = kept.loc[kept.index.repeat(kept.n)].groupby("id").x.mean()[kept.id].to_numpy()
    X = read(SPLIT, data, **{argument: "n"}).X
    np.testing.assert_allclose(X[:, 1:], np.column_stack([kept.x - means, means]), atol=1e-12)


@pytest.mark.parametrize("label", [int, float, "s{}".format])
def test_known_groups_keep_their_means_and_new_ones_get_their_own(label, tmp_path):
    data = panel().assign(id=lambda d: d.id.map(label))
    res = ordqr.qrem(SPLIT, data, weights="n").fit()
    new = pd.DataFrame({"id": [*map(label, [3, 900, 900, 901]), None], "x": [5.0, 1, 3, 7, 0]})
    means = np.array([np.average(data.x[12:16], weights=data.n[12:16]), 2, 2, 7, np.nan])
    expected = np.column_stack([np.ones(5), new.x - means, means]) @ res.params
    res.save(tmp_path / "fit", other_columns=False)
    for fit in (res, ordqr.load(tmp_path / "fit")):
        np.testing.assert_allclose(fit.predict(new), expected)


def test_margins_are_effects_within_groups_and_the_id_is_no_predictor():
    res = ordqr.qrem(SPLIT, panel()).fit()
    slope = res.params["within(x, id)"]
    assert np.diff(res.margins(at={"x": [0, 1]}).summary_frame().estimate) == pytest.approx(slope)
    np.testing.assert_allclose(res.get_margeff().margeff, [slope])
    x, y = next(line for line in res.plot_fit("x").axes[0].lines).get_data()
    # The line is that of a group whose mean is near the average, 0.
    assert np.polyfit(x, y, 1) == pytest.approx([slope, res.params["Intercept"]], abs=0.1)


def test_the_bootstrap_equals_that_of_columns_computed_by_hand():
    data = panel().assign(mean=lambda d: d.groupby("id").x.transform("mean"))
    fits = [ordqr.qrem(f, data).fit() for f in ("y ~ x + between(x, id)", "y ~ x + mean")]
    np.testing.assert_allclose(*(f.bootstrap(30, seed=0, n_jobs=1, groups="id").bse for f in fits))


def test_factors_and_nested_groups():
    data = panel().assign(g=lambda d: np.array(list("abc"))[np.digitize(d.x, [-0.5, 0.5])])
    design = read("y ~ between(g, school, room)", data.eval("school = id // 3\nroom = id % 3"))
    assert design.names[2] == "between(g, school, room)[T.c]"
    np.testing.assert_allclose(design.X[:, 2], (data.g == "c").groupby(data.id).transform("mean"))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("within(arm, id)", "does not vary within any group"),
        ("between(t, id)", "same mean"),
        ("between(x)", "column of groups"),
        ("within(x, 'id')", "unquoted"),
    ],
)
def test_refusals(term, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"y ~ {term}", panel())


@pytest.mark.parametrize("name", [name for name in GROUPED if "pattern" not in name])
def test_every_model_with_effects_warns_and_the_advice_works(name):
    data = panel(1.5, 60).query("t < 3 or id % 4 > 0")
    notes = CASES[name].fit(data, "x + t", q=0.5).notes
    assert sum("Add between(x, id) to" in note for note in notes) == 1
    res = CASES[name].fit(data, "x + t + between(x, id)", q=0.5)
    assert not any("between(" in note and "follow" in note for note in res.notes)
    np.testing.assert_allclose(numbers(res.predict(data[:2])), numbers(res.predict(data))[:2])


@pytest.mark.parametrize("term", ["np.exp(x / 2)", "C(x > 0)", "bs(x, df=3)", "poly(x, 2)", "s(x)"])
def test_the_advised_term_can_be_added_for_any_kind_of_predictor(term):
    data, formula = panel(1.5, 300), f"y ~ {term} + (1 | id)"
    (note,) = check_correlated_effects(read(formula, data))
    advised = note.text.partition("Add ")[2].partition(" to the formula")[0]
    assert not found(f"{formula} + {advised}", data)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("terms", ["t", "C(t)", "np.sqrt(t) + I(arm * t)", "t + I(t > 2)"])
def test_time_under_dropout_does_not_set_the_check_off(terms, gaps):
    data, rng = panel(0, 1000, 6), np.random.default_rng(1)
    missed = (data.t > 0) & (data.effect + rng.normal(size=len(data)) > 0.8)
    data = data[~missed if gaps else missed.groupby(data.id).cumsum() == 0]
    assert not found(f"y ~ x + {terms} + (1 | id)", data.sample(frac=1, random_state=0))


def test_a_difference_too_small_to_move_the_slope_is_passed_over():
    # With 300 rows a group, the slope rests on the variation within groups.
    assert not found("y ~ x + (1 | id)", panel(0.7, 40, 300))
    assert found("y ~ x + (1 | id)", panel(0.7, 400, 3)) == ["x"]
