"""Bias, coverage and the size of joint tests, for every model.

``python -m benchmarks.studies.calibration [topic ...]`` reruns those sections of the page. With
``--only TEXT`` or ``--reps N`` it just prints the designs whose names have that text.
"""

import argparse
import pkgutil
import re
from importlib import import_module

import pandas as pd

from benchmarks import calibration
from benchmarks.common import ROOT, markdown, report

TOPICS = [module.name for module in pkgutil.iter_modules(calibration.__path__)]
PAGE = ROOT / "docs" / "benchmarks" / "calibration.md"
METHOD = """\
Each row is a simulated design, fitted with the default intervals unless it says otherwise. Samplers
ran one chain of 600 draws. A range runs over the design's quantiles and coefficients. With 200 data
sets, Monte Carlo error alone spreads a true 95% from about 92 to 98.

| column | meaning |
| --- | --- |
| bias | The largest mean error, in true SDs of the estimate. |
| coverage | Percent of 95% intervals that hold the truth. |
| SE, width | Mean standard error over the true SD; median width over 3.92 true SDs. |
| power | Percent of intervals that exclude zero, where the truth is not zero. |
| size | Percent of 5% joint tests that reject a true null hypothesis. |
| warned | Percent of fits with a warning, other than on convergence. |"""


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=TOPICS)
    parser.add_argument("--only", default="")
    parser.add_argument("--reps", type=int)
    arguments, fresh = parser.parse_args(), {}
    for topic in arguments.topics:
        module, rows = import_module(f"benchmarks.calibration.{topic}"), []
        for design in module.DESIGNS:
            if arguments.only in design.name:
                rows.append(calibration.run(design, arguments.reps))
                print(*rows[-1].values(), sep=" | ", flush=True)
        title, text = str(module.__doc__).strip().split("\n\n", 1)
        fresh[title.rstrip(".")] = f"{text}\n\n{markdown(pd.DataFrame(rows))}"
    if arguments.only or arguments.reps:
        return
    old = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
    sections = dict(re.findall(r"^## (.*?)\n\n(.*?\|)\n\n", old, re.M | re.S)) | fresh
    parts = [f"## {title}\n\n{text}" for title, text in sorted(sections.items())]
    report("calibration", "The calibration study", METHOD, *parts, arguments=False)


if __name__ == "__main__":
    main()
