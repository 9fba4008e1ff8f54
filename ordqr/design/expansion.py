"""A formula's operators expanded into terms, at any length and within the limit on their number."""

from math import comb
from typing import Any

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from ordqr.design import checks


def _most_terms(node: Any, left: Any, right: Any) -> int:
    """Return a bound on the terms that one operator makes, without making them."""
    a, b = len(left.terms), len(right.terms) if right else 0
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        orders = min(int(power) if power.isdigit() else 1, a, 64)
        count = sum(comb(a, k) for k in range(1, orders + 1))
    else:
        count = {"*": a * b + a + b, ":": a * b, "-": a}.get(node.type, a + b)
    terms = (*left.terms, *(right.terms if right else ()))
    return min(count, 2 ** len({factor for term in terms for factor in term.factors}))


def _check(count: int) -> None:
    checks.within_limit("The number of terms that the formula expands to", count, "max_terms")


class _Expander(Evaluator):
    """patsy's evaluator, with a loop where it would recurse once for each term of a sum."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) in self.known:
            return self.known.pop(id(tree))
        chain = []
        while len(tree.args) == 2 and tree.type != "~":
            chain.append(tree)
            tree = tree.args[0]
        left, added = super().eval(tree, require_evalexpr or bool(chain)), []
        for node in reversed(chain):
            right = None if node.type == "**" else self.eval(node.args[1])
            if node.type == "+" and right and right.terms and not right.intercept:
                # Joining them one at a time would take quadratic time.
                added += right.terms
                continue
            left, added = _extended(left, added), []
            _check(_most_terms(node, left, right))
            self.known[id(node.args[0])] = left
            if right:
                self.known[id(node.args[1])] = right
            left = super().eval(node)
        return _extended(left, added)


def _extended(sum_: Any, terms: list[Any]) -> Any:
    if not terms:
        return sum_
    sum_ = IntermediateExpr(
        sum_.intercept, sum_.intercept_origin, sum_.intercept_removed, [*sum_.terms, *terms]
    )
    _check(len(sum_.terms))
    return sum_


def expand(text: str) -> list[patsy.Term]:
    """Return the terms of a one-sided formula."""
    return _Expander().eval(parse_formula(text), require_evalexpr=False).rhs_termlist
