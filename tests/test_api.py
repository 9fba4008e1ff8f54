"""The public calls: what releases promised, their types, and advice on wrong keywords."""

import inspect
import json
import pickle
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
from every_model import CASES, study
from public_names import arguments

import ordqr
from ordqr import keywords

ENTRIES = ["bqr", "oqr", "qrem", "ptqr", "pmqr"]
# The entry points of e4b8002 took **keywords, which its listing cannot show.
MIXED = "weights missing groups re_formula re_cov eval_env"
RELEASED_KEYWORDS = {
    "bqr": f"{MIXED} prior sigma re_var levels scale time dropout",
    "oqr": f"{MIXED} prior re_var levels scale",
    "qrem": MIXED,
    "ptqr": "scale_formula prior depth concentration missing eval_env",
    "pmqr": "sensitivity dropout groups time missing eval_env",
}


@pytest.mark.parametrize("listing", sorted((Path(__file__).parent / "releases").glob("*.json")))
def test_released_names_and_arguments_still_exist(listing):
    released = json.loads(listing.read_text())
    assert len(released) > 500
    for path, before in released.items():
        now = resolve_name(path)
        if before is not None:
            positional, named = arguments(now)
            assert positional[: len(before[0])] == before[0], path
            assert set(before[1]) <= {*positional, *named}, path


@pytest.mark.parametrize("name", ENTRIES)
def test_every_keyword_is_spelled_out_typed_and_explained(name):
    entry = getattr(ordqr, name)
    positional, named = arguments(entry)
    assert list(inspect.signature(entry).parameters) == positional + named
    assert set(RELEASED_KEYWORDS[name].split()) <= set(named)
    typed = getattr(keywords, name.capitalize()).__annotations__
    assert typed == {key: entry.__annotations__[key] for key in named}
    assert re.findall(r"^(\w+) : ", inspect.getdoc(entry), re.MULTILINE) == positional + named


def test_another_models_keyword_may_be_none():
    assert ordqr.oqr("r ~ x", study(), sigma=None).q == 0.5
    assert ordqr.ptqr("y ~ x", study(), weights=None, groups=None, levels=None).q == 0.5


@pytest.mark.parametrize("name", CASES)
def test_other_names_for_the_quantile_say_what_to_write(name):
    for keyword in ("tau", "quantile"):
        with pytest.raises(TypeError, match=f"Write q=0.25, not {keyword}=0.25"):
            CASES[name].model(study(), **{keyword: 0.25})
    with pytest.raises(ValueError, match=r"q=0.25\).fit\(\)"):
        CASES[name].model(study()).fit(q=0.25)


def test_released_pickles_find_their_options():
    assert pickle.loads(b"cordqr.engines.chains\nRunOptions\n.")().draws == 2000
