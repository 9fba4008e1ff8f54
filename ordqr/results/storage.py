"""The saved-result file: a zip archive of one JSON document and NumPy arrays."""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import ordqr
from ordqr.design.record import Design
from ordqr.exceptions import FormatError
from ordqr.results.codec import Encoder, decode
from ordqr.results.estimate import Estimate, Settings
from ordqr.results.protocols import Model

FORMAT = "ordqr results"
VERSION = 1
DOCUMENT = "results.json"


def _used_columns_only(design: Design, settings: Settings) -> Design:
    used = {*design.responses, *(v for v in settings.values() if isinstance(v, str))}
    used |= {name for terms in design.formulas for name in terms.columns}
    used |= {name for term in design.random for name in term.factor}
    return replace(design, frame=design.frame.loc[:, design.frame.columns.isin(used)])


def save(
    path: str | os.PathLike,
    model: Model,
    estimates: Sequence[Estimate],
    several: bool,
    other_columns: bool,
) -> None:
    """Write a model and its estimates; `path` is replaced only when the new file is whole."""
    design = model.design if other_columns else _used_columns_only(model.design, model.settings)
    content: dict[str, Any] = {"design": design, "q": model.q, "settings": model.settings}
    content |= {"estimates": list(estimates), "several": several}
    encoder = Encoder()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": ordqr.__version__,
        # A user's subclass is saved as the model of ours that it extends.
        "model": next(c for c in type(model).__mro__ if c.__module__.startswith("ordqr.")).__name__,
        "content": {key: encoder.encode(value) for key, value in content.items()},
        "arrays": len(encoder.arrays),
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(DOCUMENT, json.dumps(document, allow_nan=False))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"{number}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        # The checksum is compared only at the end of an entry.
        entry.read()
    return array


def read(path: str | os.PathLike) -> tuple[str, dict[str, Any]]:
    """Return the name of the saved model's class, and what `save` was given."""
    foreign = FormatError(f"{path} is not an ordqr results file. Those are written by res.save().")
    with open(Path(path).expanduser(), "rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                document = (
                    json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else {}
                )
                if not isinstance(document, dict) or document.get("format") != FORMAT:
                    raise foreign
                if document["version"] > VERSION:
                    raise FormatError(
                        f"{path} has format version {document['version']}, from a newer ordqr "
                        f"({document.get('written_by')}); this one reads up to {VERSION}. Upgrade."
                    )
                arrays = [_read_array(archive, number) for number in range(document["arrays"])]
            return document["model"], {k: decode(v, arrays) for k, v in document["content"].items()}
        except FormatError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            *BAD_CONTENT,
        ) as error:
            raise damaged(path, error) from error


BAD_CONTENT = (ValueError, TypeError, LookupError, AttributeError)


def damaged(path: str | os.PathLike, error: Exception) -> FormatError:
    """Return the error for a file that begins as ours but cannot be read through."""
    return FormatError(f"{path} is truncated or damaged ({error}). Copy or save it again.")
