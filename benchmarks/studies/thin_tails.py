"""Coverage where few rows lie beyond the quantile, over 16 settings."""

from benchmarks.common import report
from benchmarks.interval_designs import METHOD, THIN_TAILS, coverage_table


def main() -> None:
    """Run the study."""
    designs = (
        "200 rows of y = 1 + 2x + e, with normal e. x is uniform on (0, 2), log-normal, or "
        "marks a group of 30 rows."
    )
    report(
        "study_thin_tails", "Coverage in thin tails", designs, METHOD, coverage_table(THIN_TAILS)
    )


if __name__ == "__main__":
    main()
