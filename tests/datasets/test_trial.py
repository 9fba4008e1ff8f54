import numpy as np
import pandas as pd

from ordqr.datasets.trial import load_trial, simulate_trial


def test_the_shipped_file_is_the_generators_output():
    pd.testing.assert_frame_equal(load_trial(), simulate_trial(seed=0))


def test_dropout_is_monotone_and_only_removes_rows():
    seen, whole = simulate_trial(seed=1), simulate_trial(dropout=False, seed=1)
    assert len(seen) < len(whole) == 960
    assert (seen.week == 2 * (seen.groupby("id").cumcount() + 1)).all()
    pd.testing.assert_frame_equal(whole.merge(seen[["id", "week"]]), seen)


def test_the_complete_data_follows_the_stated_model():
    data = simulate_trial(20_000, dropout=False, seed=2)
    change = data.groupby("id").score.last() - data.groupby("id").score.first()
    by_arm = (change / 6).groupby(data.groupby("id").treatment.first())
    assert (np.abs(by_arm.mean() - [-0.5, -1.0]) < 4 * by_arm.sem()).all()
