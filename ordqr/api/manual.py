"""Write the manual's page of what combines with what, from the models' own declarations."""

from collections.abc import Iterable, Sequence

from ordqr.api.table import MODELS, Row
from ordqr.models.options import DATA_OPTIONS, FIT_OPTIONS, MODEL_OPTIONS, OPTIONS, Takes

INTRODUCTION = """\
# What combines with what

A model refuses an option that it does not take, and says what to use instead. The options that it
does take can be combined freely, except for the pairs at the end of this page.

`python -m ordqr.api.manual > docs/options.md` writes this page from the models' declarations."""
SECTIONS = {"Data": DATA_OPTIONS, "Model": MODEL_OPTIONS, "Intervals": FIT_OPTIONS}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def _name(option: str) -> str:
    """Return an option as the manual writes it. A pair may also name a keyword or a method."""
    if option in OPTIONS:
        return OPTIONS[option].shown
    return f"`{option}`" if "=" in option else f"`{option}=`"


def _route(row: Row, is_default: bool) -> list[str]:
    errors = [] if is_default else [f'`errors="{each}"`' for each in row.errors]
    conditions = [" or ".join(errors), *map(_name, row.when)]
    entries = ", ".join(f"`{entry}`" for entry in row.entries)
    return [f"`{row.name}`", entries, " and ".join(filter(None, conditions)) or "the default"]


def _cell(takes: Takes, option: str) -> str:
    if option in takes.required:
        return "always"
    return "yes" if option in takes else "no"


def options_page() -> str:
    """Return the page as Markdown."""
    declared = {f"`{row.name}`": row.load()._takes for row in MODELS}
    default_errors = {entry: row.errors for row in reversed(MODELS) for entry in row.entries}
    routes = [_route(row, row.errors == default_errors[row.entries[0]]) for row in MODELS]
    parts = [INTRODUCTION, "## Which call gives which model"]
    parts.append(_table(["model", "entry point", "chosen by"], routes))
    for title, names in SECTIONS.items():
        rows = [[model, *(_cell(takes, n) for n in names)] for model, takes in declared.items()]
        parts += [f"## {title}", _table(["model", *map(_name, names)], rows)]
    pairs = [
        [model, ", ".join(map(_name, pair.first)), ", ".join(map(_name, pair.second))]
        for model, takes in declared.items()
        for pair in takes.conflicts
    ]
    parts += ["## Pairs that are refused", _table(["model", "any of", "with any of"], pairs)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(options_page(), end="")
