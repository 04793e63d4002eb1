"""The names of the columns of runs.parquet and summary.csv."""

KEY = ["scenario", "seed", "estimator"]
RESERVED = frozenset(
    """scenario estimator seed amse frames failed_frames failure warning ms_per_frame seconds errors
    traced truth fault timed_out kept amse_ci published published_ms difference difference_ci worst
    worst_seed runs failed_runs buses tuned amse_runs""".split()  # noqa: SIM905
)


def metric_columns(metric: str) -> dict[str, str]:
    """A metric's columns, by what each holds. Those of AMSE have shorter names."""
    prefix = "" if metric == "amse" else f"{metric}_"
    return {
        "mean": metric,
        "ci": f"{metric}_ci",
        "difference": f"{prefix}difference",
        "difference_ci": f"{prefix}difference_ci",
        "published": f"{prefix}published",
        "runs": f"{metric}_runs",
        "series": "errors" if metric == "amse" else f"{metric}_frames",
    }
