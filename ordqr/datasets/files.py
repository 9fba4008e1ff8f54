"""The data files that ship with the package."""

from pathlib import Path

import pandas as pd


def read_data(name: str) -> pd.DataFrame:
    """Read a CSV file from data/, which is installed inside the package."""
    package = Path(__file__).parents[1]
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return pd.read_csv(folder / name)
