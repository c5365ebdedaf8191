"""Writes docs/capabilities.md from the table in physarum_fem/capabilities.py."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from physarum_fem.capabilities import MODEL_OPTIONS, OPERATIONS, Feature, Operation

PAGE = Path(__file__).resolve().parents[1] / "docs/capabilities.md"
INTRODUCTION = """\
# What works with what

<!-- scripts/capabilities_page.py writes this page. Edit physarum_fem/capabilities.py instead. -->

Each row is a feature of a problem. A column accepts the problem if it accepts all of its features.
"Some" means that it accepts the feature, but not together with every other. "Needed" means that it
refuses a problem without the feature. A refusal is an `InputError` that gives the reason. The tests
try the entries on small problems.

`average = "growth"` counts as a feature only under several loads or deviations. At mu = 2 and
without a width, it is the same as the default, and does not count.

A source that moves also counts as one that depends on t, and fixed pressures that depend on t also
count as pressures that differ.

A problem may have both a leak and rates that depend on t, but no solver accepts it. The leak
rules out the dynamics, and those rates rule out a steady state.

The tables cover the kind of problem. Some operations also have conditions on the data, which the
pages on [accuracy](accuracy.md), [networks](networks.md) and [graphs](graphs.md) give.
"""


def entry(operation: Operation, feature: Feature) -> str:
    """One cell of a table."""
    if feature not in operation.accepts:
        return "no"
    if feature in operation.needs:
        return "needed"
    return "some" if any(feature in pair for pair in operation.conflicts) else "yes"


def table(operations: Iterable[Operation]) -> Iterator[str]:
    """The lines of a table of features by operations."""
    columns = list(operations)
    yield "| Feature | " + " | ".join(operation.name for operation in columns) + " |"
    yield "|---" * (len(columns) + 1) + "|"
    for feature in Feature:
        cells = " | ".join(entry(operation, feature) for operation in columns)
        yield f"| {feature.value} | {cells} |"


def reasons(operation: Operation) -> Iterator[str]:
    """The lines of the section on one operation."""
    yield f"### {operation.name}\n"
    if operation.covers:
        yield f"This column applies to {operation.covers}.\n"
    cases = defaultdict(list)
    for feature in Feature:
        if feature in operation.reasons:
            cases[operation.reasons[feature]].append(feature.value)
    for (first, second), reason in operation.conflicts.items():
        cases[reason].append(f"{first.value} together with {second.value}")
    for feature, reason in operation.needs.items():
        cases[reason].append(f"a problem without {feature.value}")
    if cases:
        yield "| Refused | The reason in the message |\n|---|---|"
        yield from (f"| {'; '.join(names)} | {reason}. |" for reason, names in cases.items())
        yield ""


def page() -> str:
    """The text of the page."""
    lines = [INTRODUCTION, "## Options of the model\n", *table(MODEL_OPTIONS.values()), ""]
    lines += ["## Operations\n", *table(OPERATIONS), "", "## The reasons\n"]
    for operation in (*MODEL_OPTIONS.values(), *OPERATIONS):
        lines += reasons(operation)
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())
