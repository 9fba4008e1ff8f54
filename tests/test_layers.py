"""Imports run one way, and each heavy library stays in its layer."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ordqr"
ORDER = ["api", "models", "results", "graphics", "inference", "engines"]
HOMES = {
    "patsy": {"design"},
    "numba": {"engines"},
    "matplotlib": {"graphics", "results"},
    "pandas": {"design", "models", "results", "graphics"},
    "ordqr.design": {"design", "models", "results"},
    **{f"ordqr.{layer}": set(ORDER[: k + 1]) for k, layer in enumerate(ORDER)},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", [*ORDER[1:], "design"])
def test_imports_run_one_way(layer):
    found = [(path.name, name) for path in (PACKAGE / layer).glob("*.py") for name in imports(path)]
    assert found
    for home, layers in HOMES.items():
        if layer not in layers:
            assert not [pair for pair in found if f"{pair[1]}.".startswith(f"{home}.")]


def test_a_fit_imports_neither_matplotlib_nor_the_other_models():
    code = (
        "import sys, ordqr; ordqr.bqr('foodexp ~ income', ordqr.datasets.load_engel()).fit();"
        "print([name for name in ('matplotlib', 'ordqr.models.ordinal') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_warning_filter_set_after_the_import_holds():
    code = (
        "import warnings, ordqr; warnings.simplefilter('error');"
        "ordqr.bqr('foodexp ~ income', ordqr.datasets.load_engel()).fit(draws=10)"
    )
    done = subprocess.run([sys.executable, "-c", code], text=True, capture_output=True)
    assert done.returncode == 1
    assert "ConvergenceWarning" in done.stderr
