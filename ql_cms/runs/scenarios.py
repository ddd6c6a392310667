"""Revaluation under quote shifts: in process, on local processes, or on a Dask cluster."""

import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from ql_cms.errors import CmsError, CmsWarning
from ql_cms.io.market.scenario_file import Shift
from ql_cms.parameters import Array
from ql_cms.risk.bumps import shifted
from ql_cms.runs.job import Desk, Job
from ql_cms.runs.workers import on_dask, on_processes
from ql_cms.table import Table

# QuantLib's settings are global and its objects are not thread-safe; Dask workers have threads.
_QUANTLIB = threading.Lock()
_built: dict[str, Desk] = {}


class Outcome(NamedTuple):
    npvs: Array | None
    remark: str  #: why it failed, or what was warned of


def _revalue(desk: Desk, shifts: Sequence[Shift]) -> Outcome:
    try:
        moves = [(quote, shift.size) for shift in shifts for quote in _matching(desk, shift)]
        desk.market.restart_curves()  # so that every worker gets the very same digits
        with shifted(moves), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CmsWarning)
            npvs = desk.book.npvs()
        return Outcome(npvs, "; ".join(str(w.message) for w in caught if w.category is CmsWarning))
    except (CmsError, RuntimeError) as error:
        return Outcome(None, str(error))


def _matching(desk: Desk, shift: Shift) -> list[Any]:
    quotes = [
        quote
        for name, quote in desk.market.quotes.items()
        if "/discount_factor/" not in name and fnmatchcase(name.lower(), shift.quote.lower())
    ]
    if not quotes:
        raise CmsError(f"{shift.origin}: no rate or vol in use is named {shift.quote}")
    return quotes


def _on_worker(run: str, job: Job, shifts: Sequence[Shift]) -> Outcome:
    with _QUANTLIB:
        if run not in _built:
            _built.clear()
            _built[run] = Desk(job)
        return _revalue(_built[run], shifts)


def run_scenarios(
    desk: Desk,
    scenarios: Mapping[str, Sequence[Shift]],
    jobs: int = 1,
    scheduler: str | None = None,
    on_done: Callable[[], None] = lambda: None,
) -> tuple[Table, Table]:
    """The book's NPV and change by scenario, then by scenario and trade. A failure gets a row
    that says why, and the rest go on."""
    desk.market.restart_curves()
    base = desk.book.summary()
    shared = (uuid.uuid4().hex, desk.job)
    results: Iterator[tuple[str, Any]]
    if scheduler is not None:
        results = on_dask(_on_worker, shared, scenarios, scheduler)
    elif jobs > 1:
        results = on_processes(_on_worker, shared, scenarios, jobs)
    else:
        results = ((name, _revalue(desk, shifts)) for name, shifts in scenarios.items())
    outcomes = {}
    for name, result in results:
        outcomes[name] = result if isinstance(result, Outcome) else Outcome(None, repr(result))
        on_done()

    totals: list[tuple[Any, ...]] = []
    trades: list[tuple[Any, ...]] = []
    for name in scenarios:
        npvs, remark = outcomes[name]
        if npvs is None:
            totals.append((name, None, None, True, remark))
        else:
            totals.append((name, npvs.sum(), np.sum(npvs - base.npv), False, remark))
            trades += [(name, *row) for row in zip(base.id, npvs, npvs - base.npv, strict=True)]
    styles = {"npv": "money", "change": "money"}
    return (
        Table.from_rows(("scenario", *styles, "failed", "note"), totals, styles, base.notes),
        Table.from_rows(("scenario", "id", *styles), trades, styles),
    )
