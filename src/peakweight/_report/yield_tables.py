"""The table from which a reader can multiply out each sample's expected events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._results.samples import SampleYield
from .table import Cell, Table


def _name(row: SampleYield, channel: str) -> str:
    mass = f"at {row.nominal_mass:g}" if row.nominal_mass else None
    return ", ".join(filter(None, [channel, row.sample, row.process, mass]))


def _number(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.5g} {unit}".rstrip()


def expected_events(by_channel: Mapping[str, Sequence[SampleYield]]) -> list[Table]:
    """No table where the config gives every yield itself."""
    samples = [(channel, row) for channel, rows in by_channel.items() for row in rows]
    if not any(row.cross_section for _, row in samples):
        return []
    rows: list[list[Cell]] = [
        [
            _name(row, channel),
            _number(row.cross_section, row.unit),
            _number(row.luminosity, row.unit and f"/{row.unit}"),
            _number(row.sum_of_weights),
            _number(row.efficiency),
            f"{row.share_in_range:.4f}",
            _number(row.expected_events),
        ]
        for channel, row in samples
    ]
    header = ["cross section", "luminosity", "generated weight", "efficiency", "share in range"]
    caption = "Expected events = cross section × luminosity × efficiency × share in the fit range"
    return [Table(caption, ["sample", *header, "events"], rows)]
