"""The kinds of the notes on the data and on a fit, and the coefficients that they name."""

import ast
from pathlib import Path

import numpy as np
import pytest
from every_model import study

import ordqr
from ordqr.design import build
from ordqr.models.fit_checks import groups, tails


def read(formula, data, **options):
    return build.from_formula(formula, data, build.Reading(**options), {})


@pytest.mark.parametrize("folder", ["design", "models/fit_checks"])
def test_every_note_has_a_kind_of_its_own(folder):
    calls = [
        (f"{path.name}:{node.lineno}", node)
        for path in (Path(ordqr.__file__).parent / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Note"
    ]
    assert calls
    for place, call in calls:
        assert len(call.args) >= 2, place
        assert ast.literal_eval(call.args[1]) not in ("model", "remark"), place


@pytest.mark.parametrize(("q", "warns"), [(0.02, False), (0.002, True)])
def test_a_thin_tail_warns_only_with_under_one_row_in_it(q, warns):
    (note,) = tails.check_thin_tail(read("y ~ x", study()), q)
    assert (note.kind, note.warns) == ("thin_tail", warns)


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
