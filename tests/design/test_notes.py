"""The kinds of the notes on the data and on a fit, and the coefficients that they name."""

import numpy as np
import pytest
from every_model import study

import ordqr
from ordqr.design import build
from ordqr.models.fit_checks import groups


def read(formula, data, **options):
    return build.from_formula(formula, data, build.Reading(**options), {})


def test_a_remark_on_one_of_several_quantiles_is_no_warning():
    res = ordqr.qrem("y ~ x", study(), q=[0.02, 0.5]).fit()
    assert "At q = 0.02: Only about" in str(res.summary())
    assert "Warning" not in str(res.summary())


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_coefficient_that_rests_on_one_group_is_named(unit):
    data = study().assign(rare=lambda d: unit * np.where(d.id == 103, 1.0, 0.0))
    design = read("y ~ x + rare + g + (1 | id)", data)
    (note,) = groups.check_single_group_terms(design, design.random[0])
    assert (note.kind, note.terms) == ("single_cluster", ("rare",))
