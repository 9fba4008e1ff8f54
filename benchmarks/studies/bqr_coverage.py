"""How often the default intervals of bqr and qrem cover a slope, over 18 settings."""

from benchmarks.common import report
from benchmarks.interval_designs import ERRORS, METHOD, coverage_table


def main() -> None:
    """Run the study."""
    designs = (
        "y = 1 + 2x + e, with x uniform on (0, 2), and e = z, (0.5 + x)z or exp(z) for standard "
        "normal z."
    )
    report(
        "study_bqr_coverage", "`bqr` and `qrem`: coverage", designs, METHOD, coverage_table(ERRORS)
    )


if __name__ == "__main__":
    main()
