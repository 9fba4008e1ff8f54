"""The manual's examples print what it shows, its links lead somewhere, and its sources exist."""

import re

import pytest
from printed_numbers import differences, words

from docs.run_examples import DOCS, pages, run_page

FENCE = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
# A surname and a year, as in "Yu and Meng (2011)", "(He et al., 2023)" or "Rubin's (1987)".
CITATION = re.compile(r"([A-Z][\w-]+)(?:'s?)?(?:\s+et\s+al\.)?(?:,\s+|\s+\()((?:18|19|20)\d\d)[);]")


def test_a_changed_number_is_noticed():
    shown = "income 0.4708 [-1.20, 0.00] 3e-05\nrows 1,235 q 0.001"
    assert not differences(shown, "income 0.4711 [-1.21, 0.06] 3e-05\nrows 1,235 q 0.002")
    assert len(differences(shown, "income 0.5508 [1.20, 0.20] 3e-04\nrows 235 q 0.009")) == 6
    assert not differences("p = 1e-08", "p = 3e-08")
    assert differences("p = 1e-08", "p = 1e-20")


TABLE = """
          month  estimate  std err      z  P>|z|  [0.025  0.975]   ESS
q = 0.75      8    -13.65     7.07  -1.93  0.054  -27.51    0.21  2000
"""


@pytest.mark.parametrize(
    ("shown", "noise", "change"),
    [
        ("-13.65", "-13.40", "-12.10"),
        ("7.07", "7.50", "8.07"),
        ("0.054", "0.069", "0.154"),
        ("0.21", "1.21", "4.21"),
        ("2000", "2500", "900"),
    ],
)
def test_a_table_is_judged_by_its_own_standard_errors(shown, noise, change):
    assert not differences(TABLE, TABLE.replace(shown, noise))
    assert differences(TABLE, TABLE.replace(shown, change)) == [(shown, change)]


@pytest.mark.filterwarnings("ignore:::arviz", "ignore:\\s*ArviZ is undergoing")
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_page(page, tmp_path):
    text, printed = page.read_text(encoding="utf-8"), run_page(page, tmp_path)
    assert words(printed) == words(text)
    assert not differences(text, printed)
    for image in tmp_path.glob("*.png"):
        assert f"images/{image.name})" in text
        assert (page.parent / "images" / image.name).exists()


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_from_the_readme_show_their_content_without_sphinx():
    reached, faults = [DOCS.parent / "README.md"], []
    for page in reached:
        if re.search(r"^```\{(?!toctree)", page.read_text(encoding="utf-8"), re.MULTILINE):
            faults.append(f"{page.name} needs Sphinx")
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                faults.append(f"{page.name} links to {link}")
            elif target.suffix == ".md" and target not in reached:
                reached.append(target)
    assert not faults
    assert set(DOCS.glob("methods/*.md")) <= set(reached)


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(r"^- (.*?\d{4}\))", prose(DOCS / "bibliography.md"), re.MULTILINE)
    files = [*DOCS.glob("*.md"), *DOCS.glob("[!_]*/*.md"), *DOCS.parent.glob("ordqr/**/*.py")]
    cited = {pair for file in files for pair in CITATION.findall(prose(file))}
    assert {("Meng", "2011"), ("He", "2023"), ("Rubin", "1987")} <= cited
    assert not {
        (name, year)
        for name, year in cited
        if not any(name in entry and year in entry for entry in entries)
    }
