"""Histograms of a weight's moments, which add across chunks and save to ROOT."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import hist
import numpy as np
import numpy.typing as npt

from .._base import Array, InputError
from .._files import PathLike, atomic
from .weight_distribution import GRID, count_on_grid

MAX_BINS = 2000
# With fewer effective simulated events than this in a bin, its t2 / t1 is mostly noise.
_FOR_OWN_SCALE = 200
_PARTS = ("count", "first", "second", "cross")
# Version 2 adds the distribution of the weights.
_VERSIONS = ("peakweight-moments 1", "peakweight-moments 2")


def checked_edges(edges: npt.ArrayLike) -> Array:
    values = np.asarray(edges, dtype=float)
    if values.ndim != 1 or not 2 <= len(values) <= MAX_BINS + 1:
        raise InputError(f"edges: need a list of 2 to {MAX_BINS + 1} bin edges")
    if not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise InputError("edges: must be finite and increasing")
    return values


@functools.lru_cache(maxsize=64)
def _empty(edges: bytes) -> hist.Hist:
    axis = hist.axis.Variable(np.frombuffer(edges), name="mass", flow=False)
    return hist.Hist(axis, storage=hist.storage.Weight())


def as_hist(edges: Array, values: npt.ArrayLike, variances: npt.ArrayLike) -> hist.Hist:
    made = _empty(edges.tobytes()).copy()
    view: Any = made.view()
    view.value, view.variance = values, variances
    return made


def require_sums(source: Any, name: str) -> None:
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise InputError(f"{name}: is a profile, which holds means. Fill a histogram of sums")


def _bins_of(axis: Any, name: str) -> Array:
    """Each bin's two edges. The bin k of an integer axis reaches from k to k + 1."""
    bins = np.array([axis[i] for i in range(len(axis))])
    if bins.ndim == 2:
        return bins.astype(float)
    if bins.dtype.kind not in "iu" or "Category" in type(axis).__name__:
        raise InputError(f"{name}: its axis has categories, and needs bins of the mass")
    return np.stack([bins, bins + 1], axis=1).astype(float)


def read_histogram(source: Any, name: str) -> tuple[Array, Array, Array | None]:
    """Edges, values and variances (None if not kept) of a UHI histogram or a ROOT TH1."""
    if not hasattr(source, "axes") and hasattr(source, "GetNbinsX"):
        import uproot  # slow to import, and seldom needed here

        source = uproot.from_pyroot(source)
    if not hasattr(source, "axes") or len(source.axes) != 1:
        raise InputError(f"{name}: need a one-dimensional UHI histogram or ROOT TH1")
    require_sums(source, name)
    bins = _bins_of(source.axes[0], name)
    values = np.array(source.values(), dtype=float)
    variances = source.variances()
    if variances is not None:
        variances = np.array(variances, dtype=float)
        # A TH1 without Sumw2 hands back its values, which is only right for counts.
        if np.array_equal(variances, values) and not np.allclose(values, np.round(values), rtol=0):
            variances = None
    if not np.isfinite(values).all() or (variances is not None and not (variances >= 0).all()):
        raise InputError(f"{name}: holds a bin that is not finite, or a negative variance")
    return checked_edges(np.append(bins[:, 0], bins[-1, 1])), values, variances


def require_same_edges(edges: Array, other: Array, name: str) -> None:
    if len(edges) != len(other) or not np.allclose(
        edges, other, rtol=2e-7, atol=1e-6 * np.diff(edges).min()
    ):
        raise InputError(f"{name}: its bin edges differ from the other histograms'")


def _maybe_masked(values: Any) -> np.ma.MaskedArray:
    if hasattr(values, "layout"):  # awkward's None becomes a mask
        values = values.to_numpy()
    return np.ma.atleast_1d(np.ma.asarray(values, dtype=float))


class Spectrum(NamedTuple):
    """Each bin's sum of weights and of their squares, or a model's mean and variance."""

    y: Array
    q: Array


class Moments:
    """The sums in each mass bin that a weighted fit needs (the paper's Eq. 3 and 12).

    Each event has an analysis weight w, and a simulated one also has an event weight g. For data
    g = 1. Moments add with `+` or `sum`.

    Args:
        edges: the increasing edges of the mass bins.

    Attributes:
        count: a histogram of sum(g).
        first: one of sum(g w). For data, that is the weighted spectrum y, with variances q.
            For a simulation its variances, sum(g^2 w^2), are its statistical error.
        second: one of sum(g w^2), which gives the variance of a weighted bin.
        cross: one of sum(g^2 w).

    Raises:
        InputError: the edges do not increase.

    Example:
        >>> import peakweight as pw
        >>> moments = pw.Moments([0, 1, 2]).fill([0.5, 0.5, 1.5], [1.0, 2.0, 3.0])
        >>> moments.first.values().tolist(), moments.second.values().tolist()
        ([3.0, 3.0], [5.0, 9.0])
    """

    # The sum of g as (bin, point of the grid of weights), or None where that is not known.
    _weights: Array | None = None

    def __init__(self, edges: npt.ArrayLike) -> None:
        self.edges = checked_edges(edges)
        self.count, self.first, self.second, self.cross = (
            _empty(self.edges.tobytes()).copy() for _ in _PARTS
        )

    def fill(
        self, mass: npt.ArrayLike, weight: npt.ArrayLike = 1.0, *, event_weight: npt.ArrayLike = 1.0
    ) -> Moments:
        """Add events, and keep the distribution of their weights for toys.

        Masked events are left out, and so are those outside [first edge, last edge).

        Args:
            mass: each event's mass.
            weight: its analysis weight w, which cannot be negative.
            event_weight: a simulated event's own weight g, which can.

        Returns:
            These same moments.

        Raises:
            InputError: a value is not finite, a `weight` is negative, or the lengths differ.
        """
        try:
            given = [_maybe_masked(x) for x in (mass, weight, event_weight)]
            columns = np.broadcast_arrays(*(x.data for x in given), *map(np.ma.getmaskarray, given))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"mass, weight and event_weight must be numbers that match: {error}"
            ) from None
        m, w, g = (column[~np.any(columns[3:], axis=0)] for column in columns[:3])
        for name, column in (("mass", m), ("weight", w), ("event_weight", g)):
            if bad := np.count_nonzero(~np.isfinite(column)):
                raise InputError(f"{name}: {bad} values are NaN or infinite")
        if bad := np.count_nonzero(w < 0):
            raise InputError(f"weight: {bad} values are negative; only event_weight may be")
        m, w, g = (column[m < self.edges[-1]] for column in (m, w, g))
        if (before := weight_counts(self)) is not None:
            bins = np.searchsorted(self.edges, m, "right") - 1
            inside = bins >= 0
            self._weights = before + count_on_grid(w[inside], g[inside], bins[inside], len(before))
        self.count.fill(m, weight=g)
        self.first.fill(m, weight=g * w)
        self.second.fill(m, weight=g * w * w)
        self.cross.fill(m, weight=g * g * w)
        return self

    @classmethod
    def from_histograms(cls, *, count: Any, first: Any, second: Any) -> Moments:
        """Take a simulation's moments from UHI histograms or ROOT TH1s.

        Args:
            count: filled with g, and with its sum of squared weights.
            first: filled with g * w, and with its sum of squared weights.
            second: filled with g * w**2.

        Returns:
            The moments. They do not know the distribution of the weight.

        Raises:
            InputError: the bins differ, variances are missing, or `second` is not what it must
                be.
        """
        edges, n, n_variance = read_histogram(count, "count")
        edges_1, y, y_variance = read_histogram(first, "first")
        edges_2, t2, _ = read_histogram(second, "second")
        require_same_edges(edges, edges_1, "first")
        require_same_edges(edges, edges_2, "second")
        if n_variance is None or y_variance is None:
            raise InputError("count, first: need the sum of squared weights (Weight() or Sumw2)")
        if n.sum() <= 0:
            raise InputError("count: the event weights must sum to more than zero")
        mistaken = np.allclose(t2, y_variance, atol=0) and not np.allclose(n, n_variance, atol=0)
        if mistaken or t2.sum() * n.sum() < y.sum() ** 2 * (1 - 1e-5):
            raise InputError(
                "second: must be filled with g*w**2. It looks like the variances of `first`, "
                "sum(g**2 w**2), which are the simulation's statistical error"
            )
        made = cls(edges)
        made.count, made.first = as_hist(edges, n, n_variance), as_hist(edges, y, y_variance)
        made.second = as_hist(edges, t2, 0.0)
        # Exact when |g| is constant and its sign does not depend on w.
        made.cross = as_hist(edges, y * n_variance.sum() / n.sum(), 0.0)
        return made

    def __add__(self, other: Moments) -> Moments:
        require_same_edges(self.edges, other.edges, "the added Moments")
        total = Moments(self.edges)
        for part in _PARTS:
            getattr(total, part).view()[...] = (
                getattr(self, part).view() + getattr(other, part).view()
            )
        if self._weights is not None or other._weights is not None:
            left, right = weight_counts(self), weight_counts(other)
            total._weights = None if left is None or right is None else left + right
        return total

    def __radd__(self, other: int) -> Moments:
        return self + Moments(self.edges) if other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"Moments({len(self.edges) - 1} bins, {self.count.values().sum():.6g} events)"

    def save(self, path: PathLike) -> None:
        """Write a ROOT file of histograms, which `hadd` can merge.

        Args:
            path: the file to write. It is replaced only once the new one is whole.

        Raises:
            InputError: the file cannot be written.
        """
        import uproot  # slow to import, and seldom needed here

        with atomic(path) as scratch, uproot.recreate(scratch) as file:
            file["format"] = _VERSIONS[0] if self._weights is None else _VERSIONS[1]
            if self._weights is not None:
                file["weights"] = self._weights, self.edges, np.arange(len(GRID) + 1.0)
            for part in _PARTS:
                file[part] = getattr(self, part)

    @classmethod
    def load(cls, path: PathLike) -> Moments:
        """Read what `save` wrote.

        Args:
            path: the ROOT file.

        Returns:
            The moments.

        Raises:
            InputError: the file is damaged, or comes from a later release.
        """
        import uproot  # slow to import, and seldom needed here

        try:
            with uproot.open({str(path): None}) as file:
                version = str(file["format"])
                parts = {part: file[part] for part in _PARTS}
                weights = file["weights"].values() if version == _VERSIONS[1] else None
        except (OSError, KeyError, ValueError, uproot.DeserializationError) as error:
            raise InputError(f"{path}: not a readable Moments file: {error}") from None
        if version not in _VERSIONS:
            raise InputError(f"{path}: format '{version}' is unknown; upgrade peakweight")
        made = cls(parts["count"].axis().edges())
        for part, stored in parts.items():
            setattr(made, part, as_hist(made.edges, stored.values(), stored.variances()))
        if weights is not None and weights.shape != (len(made.edges) - 1, len(GRID)):
            raise InputError(f"{path}: its histogram 'weights' has the wrong bins")
        made._weights = weights
        return made


def weight_counts(moments: Moments) -> Array | None:
    """The sum of g as (bin, point of GRID), or None if some events came without their weights."""
    if moments._weights is None and not moments.count.values().any():
        return np.zeros((len(moments.edges) - 1, len(GRID)))
    return moments._weights


def by_region(edges: Array, cell: Array, regions: int, w: Array, g: Array) -> list[Moments]:
    """Each region's Moments in one pass. An event's `cell` is region * bins + bin."""

    def summed(values: Array) -> Array:
        return np.bincount(cell, values, regions * (len(edges) - 1)).reshape(regions, -1)

    if g.strides == (0,) and g[:1].sum() == 1:  # data
        n, y, q = (np.bincount(cell, x, regions * (len(edges) - 1)) for x in (None, w, w * w))
        sums = [x.reshape(regions, -1) for x in (n, n, y, q, q, y)]
    else:
        gw = g * w
        sums = [summed(x * y) for x, y in ((g, 1), (g, g), (gw, 1), (gw, gw), (gw, w), (gw, g))]
    return [from_sums(edges, of_region) for of_region in np.stack(sums, 1)]


def sums_of(moments: Moments) -> Array:
    """As (6, bin): the sums of g, g^2, g w, g^2 w^2, g w^2 and g^2 w."""
    count, first, second, cross = (getattr(moments, part).view() for part in _PARTS)
    return np.array(
        [count.value, count.variance, first.value, first.variance, second.value, cross.value]
    )


def from_sums(edges: Array, sums: Array) -> Moments:
    made, variances = Moments(edges), (sums[1], sums[3], 0, 0)
    for part, value, variance in zip(_PARTS, sums[[0, 2, 4, 5]], variances, strict=True):
        view = getattr(made, part).view()
        view.value, view.variance = value, variance
    return made


@dataclasses.dataclass(frozen=True)
class Templates:
    """t1 and t2 per selected event (Eq. 12), and the simulation's variance on t1."""

    t1: Array
    t2: Array
    variance: Array

    @classmethod
    def of(cls, moments: Moments, total: float | None = None) -> Templates:
        """`total` is sum(g) over all regions, when `moments` holds only one of them."""
        total = moments.count.values().sum() if total is None else total
        if not total > 0:
            raise InputError("the event weights in the fit range must sum to more than zero")
        variance = np.asarray(moments.first.variances())
        return cls(
            moments.first.values() / total, moments.second.values() / total, variance / total**2
        )

    def scale(self, fallback: float) -> Array:
        """s_j = t2 / t1, or the region's overall ratio where the template is empty or noisy."""
        t1, t2 = self.t1, self.t2
        overall = t2.sum() / t1.sum() if t1.sum() > 0 and t2.sum() > 0 else fallback
        trusted = (t1 > 1e-9 * t1.max()) & (t2 > 0) & (t1**2 >= _FOR_OWN_SCALE * self.variance)
        return np.divide(t2, t1, out=np.full_like(t1, overall), where=trusted)
