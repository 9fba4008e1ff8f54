"""Print the public names and arguments, as the files in tests/releases list them."""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import ordqr


def arguments(function):
    """Return the names that can be passed by position, in order, and those that only by keyword."""
    found = inspect.signature(function).parameters.values()
    return [
        [p.name for p in found if p.kind is kind and p.name not in ("self", "cls")]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    ]


def public_names():
    page = (Path(ordqr.__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    paths = re.findall(r"\.\. auto\w+:: (\S+)", page) + [f"ordqr.{name}" for name in ordqr.__all__]
    paths += [f"ordqr.datasets.{name}" for name in ordqr.datasets.__all__]
    paths += [f"ordqr.config.{name}" for name in ordqr.config.__annotations__]
    found = {}
    for path in paths:
        found[path] = thing = resolve_name(path)
        for owner in getattr(thing, "__mro__", ()):
            if owner.__module__.startswith("ordqr."):
                names = [name for name in vars(owner) if name[0] != "_" and hasattr(thing, name)]
                found |= {f"{path}.{name}": getattr(thing, name) for name in names}
    return {
        path: arguments(thing)
        if callable(thing) and not path.endswith(("Warning", "Error"))
        else None
        for path, thing in sorted(found.items())
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(value)}" for path, value in public_names().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
