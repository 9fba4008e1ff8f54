"""Run the Python blocks of Markdown pages, and check or refresh what they print and draw.

    python docs/run_examples.py --update docs/continuous.md

A page's ``python`` blocks run in order in one namespace. A ``text`` block straight after one
holds what it prints. Figures that they save belong in docs/images.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n*```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def pages() -> list[Path]:
    """Return every page that has an example."""
    found = [
        DOCS.parent / "README.md",
        *sorted(DOCS.glob("*.md")),
        *sorted(DOCS.glob("methods/*.md")),
    ]
    return [page for page in found if BLOCK.search(page.read_text(encoding="utf-8"))]


def run_page(page: Path, folder: Path) -> str:
    """Run a page's examples in `folder`; return its text with their output filled in."""
    import matplotlib

    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page.name, "exec"), namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{output}\n```\n" if output else "")

    text = page.read_text(encoding="utf-8")
    with contextlib.chdir(folder):
        return BLOCK.sub(run, text)


def main() -> None:
    """Run the pages named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="rewrite outputs and images")
    parser.add_argument("pages", nargs="*", type=Path)
    arguments = parser.parse_args()
    for page in arguments.pages or pages():
        with tempfile.TemporaryDirectory() as folder:
            text = run_page(page.resolve(), Path(folder))
            if arguments.update:
                page.write_text(text, encoding="utf-8")
                for image in Path(folder).glob("*.png"):
                    shutil.copy(image, DOCS / "images")
        print("ran", page)


if __name__ == "__main__":
    main()
