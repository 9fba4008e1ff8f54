"""The manual's examples run, and print what the manual shows."""

import re

import pytest

from docs.run_examples import pages, run_page


def words(text):
    """Return the text without its numbers, which move a little between machines."""
    return re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?|-{3,}|={3,}", " ", text).split()


@pytest.mark.filterwarnings("ignore:::arviz", "ignore:\\s*ArviZ is undergoing")
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert words(run_page(page, tmp_path)) == words(text)
    for image in tmp_path.glob("*.png"):
        assert f"images/{image.name})" in text
        assert (page.parent / "images" / image.name).exists()
