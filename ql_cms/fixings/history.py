"""An index's stored fixings, which QuantLib keeps for the whole process."""

from contextlib import ExitStack
from typing import Any


def restore_history_on_exit(undo: ExitStack, index: Any) -> None:
    history = index.timeSeries()
    undo.callback(index.addFixings, history.dates(), history.values())
    undo.callback(index.clearFixings)
