"""How a simulated sample comes to its expected events."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class SampleYield:
    """expected_events = cross_section x luminosity x efficiency x share_in_range.

    The first two are in pb and 1/pb if they came with a `unit`, and else as they were written.
    `efficiency` is the selected events' sum of weights over the generator's `sum_of_weights`. All
    four are None where the config gives the yield itself. A component without a `peak` is read
    only inside the fit range, so its efficiency includes that range.
    """

    sample: str
    process: str | None
    nominal_mass: float | None
    cross_section: float | None
    luminosity: float | None
    unit: str
    sum_of_weights: float | None
    efficiency: float | None
    share_in_range: float
    expected_events: float
