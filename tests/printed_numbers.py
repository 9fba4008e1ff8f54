"""Compare two printed outputs of one example, to within Monte Carlo error.

Another processor rounds differently, and a chain then takes another path. Between seeds a robust
standard error has an SD of about 3%, and an ESS of 12 to 20%. In standard errors, an estimate has
an SD of up to 0.03 and an interval's end of up to 0.08. Two runs differ by √2 times as much, and
each limit is 2.5 to 5 times that.
"""

import re

from scipy.special import ndtri

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
INTERVAL = re.compile(rf"\[({NUMBER.pattern}), ({NUMBER.pattern})\]")
ERRORS = {"std err", "se", "sd"}
# How many standard errors the numbers under these headings may move.
IN_ERRORS = {
    **dict.fromkeys(["coef", "estimate", "mean", "predicted", "difference"], 0.2),
    **dict.fromkeys(["[0.025", "0.975]", "ci_lower", "ci_upper"], 0.5),
}


def words(text):
    return re.sub(r"-{3,}|={3,}", " ", NUMBER.sub(" ", text)).split()


def _value(text):
    return float(text.replace(",", ""))


def _last_place(text):
    digits, _, exponent = text.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def _p_values_agree(*texts):
    """Compare the test statistics that two p-values stand for."""
    least, most = sorted(texts, key=_value)
    high, low = -ndtri((_value(least) + _last_place(least)) / 2), -ndtri(_value(most) / 2)
    return high - low <= 0.12 * high + 0.2


def _headings(line):
    """Return the headings of a table with standard errors, by the column in which each ends."""
    found = {match.end(): match[0] for match in re.finditer(r"std err|\S+", line)}
    return found if ERRORS & set(found.values()) and len(found) > 1 else None


def _agree(number, other, heading, error):
    text, line = number[0], number.string
    x, y, last = _value(text), _value(other), _last_place(text)
    if heading.startswith("P") or line.endswith("p = ", 0, number.start()):
        return _p_values_agree(text, other)
    if heading in IN_ERRORS and error:
        return abs(x - y) <= IN_ERRORS[heading] * error + last
    for interval in INTERVAL.finditer(line):
        if interval.start() < number.start() < interval.end():
            error = (_value(interval[2]) - _value(interval[1])) / 4
            return abs(x - y) <= IN_ERRORS["ci_lower"] * error + last
    if text.isdigit() and (heading == "ESS" or "ESS" in line):
        return x / 2 <= y <= 2 * x
    if "." in text:
        return abs(x - y) <= 0.12 * abs(x) + (0.2 if heading in ("t", "z") else 5 * last)
    return abs(x - y) <= 0.02 * abs(x)


def differences(shown, printed):
    """Return the pairs of numbers that are further apart than Monte Carlo error explains."""
    found, headings = [], {}
    for old, new in zip(shown.splitlines(), printed.splitlines(), strict=True):
        headings = {} if old.startswith(("```", "===")) else _headings(old) or headings
        numbers = [(each, headings.get(each.end(), "")) for each in NUMBER.finditer(old)]
        error = next((_value(each[0]) for each, heading in numbers if heading in ERRORS), 0)
        for (number, heading), other in zip(numbers, NUMBER.findall(new), strict=True):
            if number[0] != other and not _agree(number, other, heading, error):
                found.append((number[0], other))
    return found
