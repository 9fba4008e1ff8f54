"""Kernels index arrays as NumPy does, with our own compiler and with numba's."""

import subprocess
import sys

import numpy as np
import pytest

from ordqr.engines.classical.rows import WhitenedRows
from ordqr.engines.numerics.jit import kernel


@kernel
def _swap(cube, line, i, j, k):
    cube[i, j, k], line[k] = line[k], cube[i, j, k]
    cube[-1, 0, k] += 1
    return cube[i][j][k] + line[-1]


@pytest.mark.parametrize(
    ("dtype", "order", "index"),
    [
        (float, "C", (1, 2, 3)),
        (float, "C", (-2, -1, -4)),
        (float, "F", (0, -2, 1)),
        (np.int8, "C", (np.int8(-1), np.uint64(1), np.uint8(2))),
    ],
)
def test_elements_are_read_and_written_where_numpy_has_them(dtype, order, index):
    def arrays():
        return np.arange(24).reshape(2, 3, 4).astype(dtype, order=order), np.arange(50.5, 55)

    ours, theirs = arrays(), arrays()
    assert _swap(*ours, *index) == _swap.py_func(*theirs, *index)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_users_own_numba_code_still_takes_records():
    import numba

    rows = WhitenedRows(np.eye(2), np.ones(2), np.full(2, 2.0), np.full(2, 3.0))
    inner = numba.njit(lambda rows, k: rows.norms[k] * rows.columns[k, k] + rows.weights[k])
    assert numba.njit(lambda rows: inner(rows, 1))(rows) == 5.0


OTHER_NUMBA = """
import sys, numba, numpy as np
numba.version_info = numba.version_info._replace(short=(0, 99))
from ordqr.engines.errors.normal import tail_and_density
from ordqr.engines.classical.rows import WhitenedRows, gather
rows = WhitenedRows(np.eye(3), np.arange(3.0), np.ones(3), np.ones(3))
print(tail_and_density(1.959963984540054)[0], gather(rows, np.array([2])).y[0])
assert "ordqr.engines.numerics.pipeline" not in sys.modules
"""


def test_an_untested_numba_compiles_in_its_own_way(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", OTHER_NUMBA], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [float(each) for each in done.stdout.split()] == pytest.approx([0.025, 2.0])
