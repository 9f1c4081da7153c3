"""A convergence report as a table, in one line, and as HTML."""

from typing import TYPE_CHECKING, Any

import numpy as np

from inchworm_hpc.results.budget import total
from inchworm_hpc.results.captions import caption_of
from inchworm_hpc.views.tables.frames import Attributes, attributes_of, data_frame, dataset
from inchworm_hpc.views.text.display import html_card, short_repr

if TYPE_CHECKING:
    from inchworm_hpc.results.convergence import Convergence

_SIZES = ("seen", "bound")


def _budgets(report: "Convergence") -> dict[str, Any]:
    """The errors by kind, of each quantity that was judged."""
    found = {"columns": report.errors, "Green's functions": report.green_errors, "spectra": report.spectrum_errors}
    return {quantity: errors for quantity, errors in found.items() if errors}


def _rows(report: "Convergence") -> list[tuple[str, str, float, float]]:
    rows = [(name, kind, e.seen, e.bound) for name, errors in _budgets(report).items() for kind, e in errors.items()]
    return rows + [(name, "relative", e.seen, e.bound) for name, e in report.relative_errors.items() if e]


def _attributes(report: "Convergence") -> Attributes:
    verdict: Attributes = {"converged": report.converged, "tolerance": report.tolerance}
    return attributes_of(report.results["job"].job, report.warnings(), advice="\n".join(report.advice), **verdict)


def _facts(report: "Convergence") -> list[str]:
    verdict = f"{'converged' if report.converged else 'NOT converged'} to {report.tolerance:g}"
    return [verdict, f"the bounds of the columns add up to {total(report.errors).bound:.1e}", *report.advice]


def report_frame(report: "Convergence") -> Any:
    columns = map(np.array, zip(*_rows(report), strict=True))
    return data_frame(dict(zip(("quantity", "kind", *_SIZES), columns, strict=True)), _attributes(report))


def report_dataset(report: "Convergence") -> Any:
    budgets, kinds = _budgets(report), list(report.errors)
    arrays = {
        size: np.array([[getattr(errors.get(kind), size, np.nan) for kind in kinds] for errors in budgets.values()])
        for size in _SIZES
    }
    return dataset(arrays, {"quantity": list(budgets), "kind": kinds}, _attributes(report), squeeze=["quantity"])


def report_repr(report: "Convergence") -> str:
    return short_repr("Convergence", _facts(report), report.warnings())


def report_html(report: "Convergence") -> str:
    rows = [[name, kind, f"{seen:.1e}", f"{bound:.1e}"] for name, kind, seen, bound in _rows(report)]
    table, caption = [["of", "error", *_SIZES], *rows], caption_of(report.results["job"].job)
    return html_card("Convergence", _facts(report), caption=caption, tables=[table], warnings=report.warnings())
