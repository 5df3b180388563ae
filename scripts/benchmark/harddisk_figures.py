"""The hard-disk suite's figures, and their tables in Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median

from systems import Btrfs, System

AGED_TARGET = 0.9


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def cell(values: Sequence[float]) -> str:
    """The median, and the range if there were several rounds."""
    spread = f" ({number(min(values))}–{number(max(values))})" if len(values) > 1 else ""
    return number(median(values)) + spread if values else ""


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    return f"{median(ours) / median(theirs):.2f}" if ours and theirs and median(theirs) else ""


def print_table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")
    print()


@dataclass
class Table:
    # By work, then by filesystem: a value for each round.
    rows: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, work: str, system: str, value: float) -> None:
        self.rows.setdefault(work, {}).setdefault(system, []).append(value)

    def report(self, title: str, against: str) -> None:
        if not self.rows:
            return
        systems = list(dict.fromkeys(system for row in self.rows.values() for system in row))
        ours = [name for name in systems if name.startswith("blrcfs") and name != against and against in systems]
        rows = []
        for work, row in self.rows.items():
            cells = [cell(row.get(system, [])) for system in systems]
            ratios = [ratio(row.get(system, []), row.get(against, [])) for system in ours]
            rows.append([work, *cells, *ratios])
        print_table([title, *systems, *(f"{system} ÷ {against}" for system in ours)], rows)


@dataclass
class Figures:
    rates: Table = field(default_factory=Table)
    waits: Table = field(default_factory=Table)
    counts: Table = field(default_factory=Table)
    new: Table = field(default_factory=Table)
    aged: Table = field(default_factory=Table)

    def report(self) -> None:
        self.rates.report("Work", Btrfs.name)
        self.waits.report("Longest wait during a large copy, ms", Btrfs.name)
        self.counts.report("Over all disks", System.name)
        rows = []
        for work, row in self.aged.rows.items():
            for system, aged in row.items():
                new = self.new.rows[work][system]
                verdict = "met" if median(aged) >= AGED_TARGET * median(new) else "missed"
                rows.append([work, system, cell(new), cell(aged), ratio(aged, new), str(AGED_TARGET), verdict])
        if rows:
            print_table(["Work", "Volume", "New", "Aged", "Ratio", "Target", ""], rows)
