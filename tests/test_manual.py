"""The manual's examples print what it shows, its links lead somewhere, and its sources exist."""

import re

import pytest

from docs.run_examples import DOCS, pages, run_page

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
FENCE = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
# A surname and a year, as in "Yu and Meng (2011)", "(He et al., 2023)" or "Rubin's (1987)".
CITATION = re.compile(r"([A-Z][\w-]+)(?:'s?)?(?:\s+et\s+al\.)?(?:,\s+|\s+\()((?:18|19|20)\d\d)[);]")


def words(text):
    return re.sub(r"-{3,}|={3,}", " ", NUMBER.sub(" ", text)).split()


def differences(shown, printed):
    """Return the pairs of numbers that are further apart than Monte Carlo error explains.

    Another machine rounds differently, and a chain then takes another path. A sandwich standard
    error moves by about 3%, an estimate by 2% of that error, and an ESS by 12%; the limits are
    four to five times those. In a table of coefficients the error is a row's second number.
    """
    found = []
    for old, new in zip(shown.splitlines(), printed.splitlines(), strict=True):
        texts = NUMBER.findall(old)
        values = [float(text.replace(",", "")) for text in texts]
        error = abs(values[1]) if len(values) > 4 else 0
        has_ess = "ESS" in old or re.search(r"\d  +1\.0\d\d$", old)
        for text, x, other in zip(texts, values, NUMBER.findall(new), strict=True):
            digits, _, exponent = text.partition("e")
            last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
            allowed = 0.12 * abs(x) + 0.1 * error + 5 * last if "." in digits else 0.02 * abs(x)
            if abs(x - float(other.replace(",", ""))) > (
                0.5 * x if has_ess and text.isdigit() else allowed
            ):
                found.append((text, other))
    return found


def test_a_changed_number_is_noticed():
    shown = "income 0.4708 [-1.20, 3e-05]\nrows 1,235 q 0.001"
    assert not differences(shown, "income 0.4711 [-1.21, 3e-05]\nrows 1,235 q 0.002")
    assert len(differences(shown, "income 0.5508 [1.20, 3e-04]\nrows 235 q 0.009")) == 5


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
