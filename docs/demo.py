"""What ``make demo`` runs: a summary on the screen, and plots in demo-output/."""

from pathlib import Path

import ordqr

data = ordqr.datasets.load_engel()
res = ordqr.bqr("foodexp ~ income", data, q=0.25).fit(seed=1)
print(res.summary())

fan = ordqr.bqr("foodexp ~ income", data, q=[0.1, 0.25, 0.5, 0.75, 0.9]).fit(seed=1)
folder = Path("demo-output")
folder.mkdir(exist_ok=True)
for name, figure in {
    "diagnostics": res.plot_diagnostics(),
    "fit": fan.plot_fit("income"),
    "coefficients": fan.plot_coefficients(),
}.items():
    figure.savefig(folder / f"{name}.png")
    print(f"Wrote {folder / name}.png")
