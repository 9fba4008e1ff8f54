"""The ids of groups, as codes."""

from typing import Any

import numpy as np
import pandas as pd

from ordqr._typing import IntArray
from ordqr.design.frame import as_frame, get_column, is_missing, plain


def group_codes(columns: list[pd.Series]) -> tuple[IntArray, pd.Index]:
    """Code the combinations of columns with no missing values, in sorted order."""
    coded = [pd.factorize(plain(column), sort=True) for column in columns]
    labels = [
        pd.Index(list(values), name=c.name) for (_, values), c in zip(coded, columns, strict=True)
    ]
    if len(columns) == 1:
        return coded[0][0].astype(np.int64), labels[0]
    keys, codes = np.unique([codes for codes, _ in coded], axis=1, return_inverse=True)
    levels = [values[key] for values, key in zip(labels, keys, strict=True)]
    return codes.ravel().astype(np.int64), pd.MultiIndex.from_arrays(levels)


def known_groups(factor: tuple[str, ...], labels: pd.Index, newdata: Any) -> IntArray:
    """Return each new row's position in `labels`: −1 for a new group, −2 for a missing id."""
    frame = as_frame(newdata, "newdata")
    columns = [get_column(frame, name, "newdata") for name in factor]
    known = ~np.any([is_missing(column) for column in columns], axis=0)
    keys = [plain(column[known]).tolist() for column in columns]
    position = {label: code for code, label in enumerate(labels)}
    wanted = keys[0] if len(keys) == 1 else list(zip(*keys, strict=True))
    spelled = {str(label) for label in position}
    for key in set(wanted) - set(position):
        if str(key) in spelled:
            raise ValueError(
                f"{':'.join(factor)!r} in newdata has the id {key!r}, which the fit knows as "
                "another type (text against number). Give the column the type it had in the fit."
            )
    codes = np.full(len(frame), -2)
    codes[known] = [position.get(key, -1) for key in wanted]
    return codes
