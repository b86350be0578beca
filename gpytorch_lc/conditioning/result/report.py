"""What `condition` did, and what its own check found."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Report:
    """Errors are in posterior standard deviations, the worst over the check's probe points.

    On tiles each query is checked by itself, and `sd_error` is the limit that each must meet.

    Attributes:
        route: "state-space", "stations", "smooth", "region", "tiles", "direct" or, with a rank,
            "inducing".
        rank: The most linear combinations of the data that any point is conditioned on.
        mean_error: The error of the mean.
        sd_error: The error of the standard deviation.
        constant_time: Whether the cost of a query is bounded whatever n is.
        seconds: How long the set-up, or the last update, took.
        tol: The tolerance asked for.
        checked: Whether the errors were "measured", "bounded" or "estimated".
        tiles: How many tiles have been built. The rank covers the queries so far.
        reasons: A line on each route that was considered: why it was passed over, or its cost.
        enforced: Whether the errors are held within `tol`. With `rank=` they are not.
        site_error: For a `LatentGP`, an estimate of how far its sites are from their fixed point.
            That adds to both errors, and the sums are within `tol`.
    """

    route: str
    rank: int
    mean_error: float
    sd_error: float
    constant_time: bool
    seconds: float
    tol: float
    checked: str
    tiles: int = 0
    reasons: tuple[str, ...] = field(default=(), compare=False)
    enforced: bool = True
    site_error: float | None = None

    def __str__(self) -> str:
        rows = {
            "route": self.route + (f" ({self.tiles} built)" if self.tiles else ""),
            "rank": self.rank,
            "tol": f"{self.tol:g} sd" + ("" if self.enforced else ", not enforced"),
            "mean error": f"{self.mean_error:.1e} sd, {self.checked}",
            "sd error": f"{self.sd_error:.1e} sd, {self.checked}",
            **({} if self.site_error is None else {"site error": f"{self.site_error:.1e} sd"}),
            "constant time": "yes" if self.constant_time else "no",
            "seconds": f"{self.seconds:.3g}",
        }
        return "\n".join(f"{name:<15}{value}" for name, value in rows.items())

    __repr__ = __str__


def worst_of(reports: list[Report]) -> Report:
    """One for several outputs."""
    return replace(
        max(reports, key=lambda report: max(report.mean_error, report.sd_error)),
        route=", ".join(dict.fromkeys(report.route for report in reports)),
        rank=max(report.rank for report in reports),
        mean_error=max(report.mean_error for report in reports),
        sd_error=max(report.sd_error for report in reports),
        constant_time=all(report.constant_time for report in reports),
        seconds=sum(report.seconds for report in reports),
    )
