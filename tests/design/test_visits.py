import numpy as np
import pandas as pd
import pytest

import ordqr
from benchmarks.pattern_reference import covariates, example

WIDE, LONG = "y1 + y2 + y3 ~ center(x1) + arm", "y ~ center(x1) + arm"


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    data = example(3, 0.5).simulate(covariates(120, rng), rng)
    return data.assign(arm=np.where(data.x2, "drug", "placebo"), id=np.arange(120) + 500)


@pytest.fixture
def long(wide):
    data = wide.melt(["id", "x1", "arm"], ["y1", "y2", "y3"], "week", "y")
    return data.assign(week=data.week.map({"y1": 2, "y2": 4, "y3": 10}))


def from_long(data, formula=LONG, **keywords):
    return ordqr.pmqr(formula, data, groups="id", time="week", **keywords)


def test_wide_and_long_agree_however_missed_visits_are_recorded(wide, long):
    expected = ordqr.pmqr(WIDE, wide).fit()
    blank = long.assign(x1=long.x1.where(long.y.notna()), arm=long.arm.where(long.week == 2))
    indexed = long.set_index(["id", "week"])
    for data in (long, long.dropna().sample(frac=1, random_state=0), blank, indexed):
        before = data.copy()
        res = from_long(data).fit()
        np.testing.assert_allclose(res.params, expected.params, atol=1e-9)
        np.testing.assert_allclose(res.bse, expected.bse, atol=1e-9)
        np.testing.assert_allclose(res.predict(wide), expected.predict(wide), atol=1e-9)
        pd.testing.assert_frame_equal(data, before)
    assert res.fittedvalues.index.tolist() == wide.id.tolist()
    assert res.params[10, "Intercept"] == pytest.approx(expected.params["y3", "Intercept"])


def test_visits_follow_a_declared_order_and_text_has_none(long):
    names = long.week.map({2: "start", 4: "middle", 10: "end"})
    ordered = pd.Categorical(names, ["start", "unused", "middle", "end"], ordered=True)
    assert from_long(long.assign(week=ordered)).visits == ("start", "middle", "end")
    with pytest.raises(ValueError, match="order of the visits"):
        from_long(long.assign(week=names))


def test_every_dropped_subject_is_counted(wide, long):
    wide.loc[[3, 4], ["y1", "y2", "y3"]] = np.nan
    wide.loc[7, "x1"] = np.nan
    long.loc[long.id.isin([503, 504]), "y"] = np.nan
    long.loc[long.id == 507, "x1"] = np.nan
    expected = ordqr.pmqr(WIDE, wide.drop([3, 4, 7])).fit().params
    for model in (ordqr.pmqr(WIDE, wide), from_long(long)):
        res = model.fit()
        assert model.design.dropped == {"no first visit": 2, "missing": 1}
        assert "Dropped (no first visit)" in res.summary().as_text()
        np.testing.assert_allclose(res.params, expected, atol=1e-9)
    arrays = ordqr.PatternMixtureQuantReg(wide[["y1", "y2"]], wide[["x1"]].assign(const=1.0))
    assert arrays.design.dropped == {"no first visit": 2, "missing": 1}
    for refused in (
        lambda: ordqr.pmqr(WIDE, wide, missing="raise"),
        lambda: from_long(long, missing="raise"),
    ):
        with pytest.raises(ValueError, match="missing values in 'x1'"):
            refused()


def test_discarding_later_responses_warns(wide):
    wide.loc[wide.dropna().index[0], "y1"] = np.nan
    with pytest.warns(ordqr.ModelWarning, match="1 of them had later responses"):
        ordqr.pmqr(WIDE, wide).fit()


def test_rows_without_a_subject_or_time_are_counted(long):
    long.loc[long.index[-1], "week"] = np.nan
    assert "Dropped 1 row with no 'id' or no 'week'." in from_long(long).fit().notes


def test_a_gap_names_the_subject_and_the_other_model(long):
    who = long.query("week == 10").dropna().id.iloc[0]
    with pytest.raises(ValueError, match=rf"not monotone.*{who}.*shared-parameter"):
        from_long(long.query("id != @who or week != 4"))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[[1]]]), LONG, r"one row, for 1 pair: \(501, 2\)"),
        (lambda d: d.assign(y=d.y.where(d.week != 4)), LONG, r"No one.*'y\[week=4\]'"),
        (lambda d: d, "y ~ week", "'week' changes within.*Leave it out"),
        (lambda d: d.assign(x1=d.x1 + d.week), LONG, "'x1' changes within 120 subjects"),
        (lambda d: d.assign(week=d.week + d.x1 / 10), LONG, "planned visit"),
        (lambda d: d, "y ~ age", "'age' is not a column"),
        (lambda d: d, "y + x1 ~ arm", "one response"),
        (lambda d: d, "y ~ arm + (1 | id)", "random effects"),
    ],
)
def test_bad_long_data(long, change, formula, message):
    with pytest.raises(ValueError, match=message):
        from_long(change(long), formula)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda d: d.assign(y3=np.nan), {}, "No one.*'y3'"),
        (lambda d: d.assign(y3=d.y3.where(d.index < 6)), {}, "Only . subjects attended.*'y3'"),
        (lambda d: d.assign(y3=d.y3.where(d.x2 == 1)), {}, "attended 'y3'.*arm"),
        (lambda d: d.assign(y3=d.y2), {}, "'y3' is a linear combination of 'y2'"),
        (lambda d: d, {"formula": "y1 ~ x1"}, "two or more visits"),
        (lambda d: d, {"formula": "y1 + y2 ~ 0 + x1"}, "needs an intercept"),
        (lambda d: d, {"formula": "y1 + y2 ~ y1"}, "both a response and a predictor"),
        (lambda d: d, {"groups": "id"}, "both groups=.*and time="),
        (lambda d: d, {"dropout": "~ id"}, "'id', which is not in the main formula"),
    ],
)
def test_bad_wide_data(wide, change, keywords, message):
    with pytest.raises(ValueError, match=message):
        ordqr.pmqr(**{"formula": WIDE, "data": change(wide), **keywords})
