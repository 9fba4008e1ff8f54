"""The manual's examples run, and print what the manual shows."""

import re

import pytest

from docs.run_examples import pages, run_page

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")


def words(text):
    return re.sub(r"-{3,}|={3,}", " ", NUMBER.sub(" ", text)).split()


def differences(shown, printed):
    """Return the pairs of numbers that are further apart than 2% and two of their last digit.

    Seeds fix the draws, so what is left between machines is rounding, which a chain can magnify.
    """
    found = []
    for a, b in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        digits, _, exponent = a.partition("e")
        last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in digits)
        x, y = (float(each.replace(",", "")) for each in (a, b))
        if abs(x - y) > 0.02 * abs(x) + 2 * last:
            found.append((a, b))
    return found


def test_a_changed_number_is_noticed():
    shown = "income 0.4708 [-1.20, 3e-05] rows 1,235 q 0.001"
    assert not differences(shown, "income 0.4711 [-1.21, 3e-05] rows 1,235 q 0.002")
    assert len(differences(shown, "income 0.5108 [1.20, 3e-04] rows 235 q 0.009")) == 5


@pytest.mark.filterwarnings("ignore:::arviz", "ignore:\\s*ArviZ is undergoing")
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_page(page, tmp_path):
    text, printed = page.read_text(encoding="utf-8"), run_page(page, tmp_path)
    assert words(printed) == words(text)
    assert not differences(text, printed)
    for image in tmp_path.glob("*.png"):
        assert f"images/{image.name})" in text
        assert (page.parent / "images" / image.name).exists()
