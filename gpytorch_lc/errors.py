"""The package's own exception, and the upstream warning classes that it uses."""

from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

__all__ = ["NumericalWarning", "PerformanceWarning", "ToleranceError"]


class ToleranceError(RuntimeError):
    """A result could not be computed to the tolerance asked for.

    The message gives the error that was reached and the remedy.
    """
