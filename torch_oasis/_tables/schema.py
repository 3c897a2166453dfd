"""What a model remembers of its training files, so that it need not guess at later ones."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

from .._preparation import Matcher, Preparation

Kind = Literal["numbers", "dates", "text", "other"]


@dataclass
class Column:
    """How a column of numbers or dates is spelt. None means that nothing has shown it."""

    kind: Kind = "numbers"
    decimal: str | None = None
    unit: str | None = None  # a currency sign, "%", or "" for plain numbers
    order: str | None = None  # of day and month: "dmy" or "mdy"
    largest: float | None = None  # the largest magnitude in training


@dataclass
class Schema:
    """The columns of a model's files.

    Attributes:
        preparation: The columns that the model uses, their categories, and the way to features.
        names: All columns of the training file. Without a header they are numbers from 0.
        missing: The policy on gaps: "error", "drop" or "impute".
        columns: The spelling of the used columns. Those of an array have none.
        flags: The training file's `na`, `encoding`, `key`, `header` and `delimiter`.
    """

    preparation: Preparation
    names: list[str]
    named: bool
    target: str | None = None
    missing: str = "error"
    columns: dict[str, Column] = field(default_factory=dict)
    flags: dict[str, Any] = field(default_factory=dict)

    def column(self, name: str) -> Column:
        """How one of the used columns is read."""
        return (
            Column("text") if name in self.preparation.levels else self.columns.get(name, Column())
        )

    @cached_property
    def places(self) -> dict[int, list[int]]:
        """For each width that a file may have, where the used columns stand if they lack names."""
        used = self.preparation.columns
        inputs = [name for name in self.names if name != self.target]
        layouts = [inputs, used] if self.named else [used, inputs, self.names]  # the last prevails
        positions = ({name: place for place, name in enumerate(each)} for each in layouts)
        return {len(each): [each[name] for name in used] for each in positions}

    @cached_property
    def categories(self) -> Matcher:
        """Finds a text among the categories of all columns."""
        return Matcher([level for each in self.preparation.levels.values() for level in each])

    def state(self) -> dict[str, Any]:
        """Entries for a model's file."""
        own = asdict(self)
        del own["preparation"]
        return {"schema": own, "preparation": self.preparation.state()}

    @classmethod
    def from_state(cls, stored: dict[str, Any], inputs: Sequence[str] | int) -> Self:
        """The inverse of `state`.

        Args:
            inputs: The names of the model's features, or their number. A model that was saved
                from Python has nothing else.
        """
        if "preparation" not in stored:
            names = [str(each) for each in (range(inputs) if isinstance(inputs, int) else inputs)]
            return cls(Preparation(names), names, named=not isinstance(inputs, int))
        try:
            own = dict(stored.get("schema") or _migrated(stored))
            own["columns"] = {name: Column(**each) for name, each in own["columns"].items()}
            return cls(Preparation.from_state(stored["preparation"]), **own)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                "The model is corrupt: its preparation cannot be read. Restore it from a copy."
            ) from error


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """The schema of a model from before 0.2, which kept one spelling for the whole file."""
    old = stored["preparation"]
    flags = stored.get("spelling", {})
    spelling = {"decimal": flags.get("decimal"), "order": flags.get("dates")}
    kinds = dict.fromkeys(old["columns"], "numbers") | dict.fromkeys(old.get("dates", ()), "dates")
    numbered = [str(place) for place in range(old["source_width"])]
    return {
        "names": old["columns"] if old["named"] else numbered,
        "named": old["named"],
        "target": None if old["named"] else str(old["target_position"]),
        "missing": old["missing"],
        "columns": {name: {"kind": kind} | spelling for name, kind in kinds.items()},
        "flags": flags,
    }
