"""What every benchmark shares: timing, peers, repeated simulation and the published table."""

import os
import platform
import re
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

# statsmodels sets its own warning filters on import, which must happen before ours are set.
import ordqr  # noqa: F401

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("ORDQR_SHARED", ROOT.parent / "shared"))


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the median wall time of `work`, and its last output. Warm it up first."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        output = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), output


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor seconds of one call, and its output."""
    start = time.process_time()
    output = work()
    return time.process_time() - start, output


def least_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """Return the least processor time of some calls, which other work on the machine moves less."""
    return min(cpu(work)[0] for _ in range(repeats))


def run_r(code: str, timeout: float = 1800) -> str:
    """Run R code and return what it printed."""
    done = subprocess.run(
        ["Rscript", "-"], input=code, capture_output=True, text=True, timeout=timeout, check=False
    )
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return done.stdout


def has_r_package(name: str) -> bool:
    """Tell whether an R peer is installed, and say so if it is not."""
    probe = f'cat(requireNamespace("{name}", quietly = TRUE))'
    found = shutil.which("Rscript") is not None and run_r(probe).endswith("TRUE")
    if not found:
        print(f"Missing peer: R package {name} (Debian: r-cran-{name.lower()})")
    return found


def has_python_package(name: str) -> bool:
    """Tell whether a Python peer is installed, and say so if it is not."""
    found = find_spec(name) is not None
    if not found:
        print(f"Missing peer: Python package {name}")
    return found


def shared_data(name: str) -> pd.DataFrame | None:
    """Read a reference data set, or say that it is absent."""
    path = SHARED / "data" / name
    if not path.exists():
        print(f"Missing data: {name} is not in ../shared/data or $ORDQR_SHARED/data")
        return None
    return pd.read_csv(path)


def _quietly(task: Callable[[np.random.Generator], Any], seed: np.random.SeedSequence) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(np.random.default_rng(seed))


def simulate(task: Callable[[np.random.Generator], Any], reps: int, seed: int = 0) -> list[Any]:
    """Run `task` on `reps` independent generators, on all cores. Let it fit with n_jobs=1."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    return joblib.Parallel(-1)(joblib.delayed(_quietly)(task, each) for each in seeds)


def _hardware() -> str:
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = lines[0].split(":")[1].strip() if lines else processor
    return f"{processor}, {os.cpu_count()} cores"


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value).replace("|", r"\|")
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown(table: pd.DataFrame) -> str:
    """Lay a table out in Markdown, without its index, to three significant digits."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def report(page: str, title: str, *parts: str | pd.DataFrame, signed: bool = True) -> None:
    """Print paragraphs and tables, and make them the section `title` of a page of the manual."""
    spec = sys.modules["__main__"].__spec__
    command = " ".join(["python -m", spec.name if spec else "benchmarks", *sys.argv[1:]])
    body = [part if isinstance(part, str) else markdown(part) for part in parts]
    text = "\n\n".join([*body, f"`{command}` on {_hardware()}."] if signed else body)
    print(text)
    path = ROOT / "docs" / "benchmarks" / f"{page}.md"
    head, *rest = re.split(r"^## (.*)\n", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    sections = dict(zip(rest[::2], rest[1::2], strict=True)) | {title: text}
    blocks = [head.strip(), *(f"## {name}\n\n{own.strip()}" for name, own in sections.items())]
    path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
