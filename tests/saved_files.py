"""Write the compatibility files that the current format lacks. Existing ones are left alone."""

import json
from pathlib import Path

from every_model import CASES, numbers, study

from ordqr.io.storage import VERSION

if __name__ == "__main__":
    folder = Path(__file__).parent / "results" / "saved" / f"v{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    listing = folder / "expected.json"
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name in CASES.keys() - expected.keys():
        res = CASES[name].fit(study(), "center(x) + g")
        res.summary()
        res.save(folder / f"{name}.ordqr")
        expected[name] = {
            "class": type(res).__name__,
            "table": res.summary_frame().iloc[:, :6].to_numpy().tolist(),
            "predicted": numbers(res.predict(study().head())).tolist(),
            "G": res.G,
        }
    lines = [f"{json.dumps(name)}: {json.dumps(expected[name])}" for name in sorted(expected)]
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n")
