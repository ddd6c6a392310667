"""What a run found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from ql_cms.io.models.model import Model
from ql_cms.runs.job import Setup
from ql_cms.table import Table

#: Called with what is being done, how many steps are finished, and of how many if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]


@dataclass(repr=False)
class Results:
    """A run's tables, read as `results["trades"]`, for `write_results` and `write_report`.

    `summary` holds its single figures, and `facts` its date and model. `succeeded` is False if a
    tolerance, a fit or a scenario failed. A CSV file holds the last of `tables`, and a terminal
    shows `shown`, if given, in their place.
    """

    tables: dict[str, Table]
    summary: dict[str, object]
    succeeded: bool = True
    shown: dict[str, Table] | None = None
    kind: str = ""  #: the subcommand that gives the same
    facts: Mapping[str, object] = field(default_factory=dict)
    input_notes: list[str] = field(default_factory=list)
    setup: Setup | None = None
    model: Model | None = None  #: with every number in use, so that it leans on no default

    def about(self, setup: Setup, kind: str) -> "Results":
        """Record what was run, as it stands now."""
        self.kind, self.setup = kind, setup
        self.facts, self.input_notes = setup.facts(), setup.notes()
        if setup.model is not None:
            self.model = replace(setup.model.model, parameters=setup.model.marks())
        return self

    def __getitem__(self, name: str) -> Table:
        return self.tables[name]

    @property
    def notes(self) -> list[str]:
        """Every note, on the tables and on the inputs."""
        of_tables = (note for t in (self.shown or self.tables).values() for note in t.notes)
        return list(dict.fromkeys([*of_tables, *self.input_notes]))

    @property
    def title(self) -> str:
        market = self.setup and self.setup.market
        day = f"{market.data.currency if market else ''} {self.facts.get('as_of', '')}".strip()
        return ", ".join(filter(None, [day, str(self.facts.get("model", ""))]))

    def __repr__(self) -> str:
        parameters = self.facts.get("parameters", {})
        assert isinstance(parameters, Mapping)
        marks = ", ".join(
            f"{n} {v:.6g}" if isinstance(v, float) else f"{n} {v}" for n, v in parameters.items()
        )
        tables = self.shown or self.tables
        blocks = [f"{self.title} ({marks})" if marks else self.title]
        for name, table in tables.items():
            heading = f"{name}\n" if len(tables) > 1 else ""
            blocks.append(f"{heading}{Table(table.columns, table.styles)}")
        facts = [
            f"{n}: {v:,.2f}" if isinstance(v, float) else f"{n}: {v}"
            for n, v in self.summary.items()
        ]
        blocks.append("\n".join(facts + [f"note: {note}" for note in self.notes]))
        return "\n\n".join(filter(None, blocks))
