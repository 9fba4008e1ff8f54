"""Coverage under informative sampling, in a stratified cluster sample and in a series."""

from benchmarks.common import report
from benchmarks.interval_designs import DEPENDENT, METHOD, coverage_table


def main() -> None:
    """Run the study."""
    designs = (
        "y = 1 + 2x + e. Informative sampling keeps about 950 rows, five times as readily where "
        "a proxy of e is low, and is fitted with `weights`. The cluster sample has 25 strata of "
        "two clusters of 20 rows, and weights. The series has 500 periods, with x and e both "
        "AR(1), and is fitted with `cov_type='hac'`."
    )
    report(
        "study_dependent_rows",
        "Coverage in surveys and series",
        designs,
        METHOD,
        coverage_table(DEPENDENT),
    )


if __name__ == "__main__":
    main()
