"""Write the manual's page of what combines with what, from the models' own declarations."""

from collections.abc import Iterable, Sequence

from ordqr.api.table import MODELS, Row
from ordqr.models.options import DATA_OPTIONS, FIT_OPTIONS, MODEL_OPTIONS, OPTIONS, Takes

INTRODUCTION = """\
# What combines with what

A model refuses an option that it does not take, and says what to use instead. The options that it
does take can be combined freely, except for the pairs at the end of this page.

`python -m ordqr.api.manual > docs/options.md` writes this page from the models' declarations."""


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


def _taken(takes: Takes, options: Iterable[str]) -> str:
    return ", ".join(
        _name(each) for each in options if each in takes and each not in takes.required
    )


def options_page() -> str:
    """Return the page as Markdown."""
    declared = {f"`{row.name}`": row.load()._takes for row in MODELS}
    default_errors = {entry: row.errors for row in reversed(MODELS) for entry in row.entries}
    routes = [_route(row, row.errors == default_errors[row.entries[0]]) for row in MODELS]
    rows = [
        [*route, _taken(takes, [*DATA_OPTIONS, *MODEL_OPTIONS]), _taken(takes, FIT_OPTIONS)]
        for route, takes in zip(routes, declared.values(), strict=True)
    ]
    parts = [INTRODUCTION, _table(["model", "call", "chosen by", "also takes", "intervals"], rows)]
    pairs = [
        [model, ", ".join(map(_name, pair.first)), ", ".join(map(_name, pair.second))]
        for model, takes in declared.items()
        for pair in takes.conflicts
    ]
    parts += ["## Pairs that are refused", _table(["model", "any of", "with any of"], pairs)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(options_page(), end="")
