"""What `summary` returns, and its table."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from textwrap import fill
from typing import Any, NamedTuple

from torch import Tensor

_HEADER = ("parameter", "value", "2.5%", "97.5%")


class Estimate(NamedTuple):
    """A value and the ends of its 95% interval: floats, or tensors if it has several entries."""

    value: Any
    low: Any
    high: Any


def _listed(values: Tensor | float) -> list[float]:
    return values.tolist() if isinstance(values, Tensor) else [values]


@dataclass(frozen=True)
class Summary:
    """A fitted model in numbers.

    Attributes:
        log_likelihood: Of y in its own units, without the priors.
        restricted: Whether that is the restricted likelihood, as it is with a trend. It does not
            depend on the units of the trend's columns, but compares only models with one trend.
        aic: From the full likelihood, and with a trend's coefficients counted. So it compares any
            models of the same y. Lower is better.
        parameters: By their paths in the model, and a trend's coefficients as "trend".
        notes: What the data cannot determine, and what was approximated.
    """

    log_likelihood: float
    restricted: bool
    aic: float
    parameters: dict[str, Estimate]
    notes: tuple[str, ...]
    _labels: dict[str, tuple[str, ...]] = field(default_factory=dict, compare=False)

    def _title(self) -> str:
        kind = "Restricted log likelihood" if self.restricted else "Log likelihood"
        return f"{kind} {self.log_likelihood:.2f}, AIC {self.aic:.2f}"

    def _rows(self) -> Iterator[tuple[str, ...]]:
        for name, estimate in self.parameters.items():
            entries = list(zip(*(_listed(part) for part in estimate), strict=True))
            labels = self._labels.get(name) or range(len(entries))
            for label, numbers in zip(labels, entries, strict=True):
                own = name if len(entries) == 1 else f"{name}[{label}]"
                yield own, *(f"{number:.4g}" for number in numbers)

    def __str__(self) -> str:
        rows = [_HEADER, *self._rows()]
        width = max(len(row[0]) for row in rows)
        lines = [row[0].ljust(width) + "".join(cell.rjust(12) for cell in row[1:]) for row in rows]
        notes = (
            fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self.notes
        )
        return "\n".join([self._title(), *lines, *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = line("th", _HEADER) + "".join(line("td", row) for row in self._rows())
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<table><caption>{self._title()}</caption>{rows}</table><ul>{notes}</ul>"
