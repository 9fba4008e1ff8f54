import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ordqr.engines.mcmc.chains import Chain, RunOptions, run_chains, warmup_windows
from ordqr.engines.numerics.parallel import map_tasks


class Counter(Chain):
    step_seconds = 0.02

    def __init__(self, rng):
        self.steps, self.adapted_at = 0, 0

    def advance(self, draws, thin):
        kept = self.steps + thin * np.arange(1, draws + 1)
        self.steps = kept[-1]
        return {"step": kept}

    def adapt(self, window):
        self.adapted_at = self.steps

    def summaries(self):
        return {"adapted_at": np.array(self.adapted_at)}


@pytest.mark.parametrize("thin", [1, 3, 17])
def test_blocks_keep_every_thin_th_step_and_adaptation_ends_with_warmup(thin):
    output = run_chains(Counter, RunOptions(draws=11, chains=2, warmup=130, thin=thin))
    np.testing.assert_array_equal(output.draws["step"], [130 + thin * np.arange(1, 12)] * 2)
    assert output.means["adapted_at"] == 130


@pytest.mark.parametrize("steps", [0, 1, 74, 75, 1000])
def test_windows_add_up_to_the_warmup(steps):
    assert sum(warmup_windows(steps)) == steps


def blas_threads(_):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_workers_get_one_blas_thread_and_the_setting_is_restored():
    with threadpool_limits(2, "blas"):
        assert map_tasks(blas_threads, range(4), n_jobs=2) == [1] * 4
        assert blas_threads(None) == 2


def test_progress_bar_appears_only_on_request_outside_a_terminal(capsys):
    map_tasks(abs, [1, 2], label="Work")
    assert capsys.readouterr().err == ""
    map_tasks(abs, [1, 2], label="Work", progress=True)
    assert "Work" in capsys.readouterr().err


ENDLESS = """
import signal, threading, ordqr
signal.signal(signal.SIGINT, signal.default_int_handler)
model = ordqr.bqr("foodexp ~ income", ordqr.datasets.load_engel(), q=[0.25, 0.5])
model.fit()
threading.Timer(0.5, print, ["running"], {"flush": True}).start()
try:
    model.fit(thin=10**9, n_jobs=2)
except KeyboardInterrupt:
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and "worker" in thread.name:
            thread.join()
    print("stopped")
"""


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_that_would_never_end_and_its_workers():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            assert run.stdout.readline() == "running\n"
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=120)[0] == "stopped\n"
        finally:
            run.kill()
