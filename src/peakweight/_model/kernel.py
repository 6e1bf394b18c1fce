"""The likelihood of a workspace with its gradient and curvature, for many datasets at once.

Arrays are (channel, bin, dataset) or (parameter, dataset): the long axis comes last, which is
where numpy is fast. Short channels are padded with bins that contribute nothing.
"""

from __future__ import annotations

import itertools

import numpy as np

from .._base import Array, Json
from .modifiers import SMOOTH_BOUNDS
from .spec import FLOOR, anchor_count, bins_in, channels_of, is_gaussian, scale_and_shift, stretch
from .terms import FactorTable, NotBatchable, Term, channel_terms

# A steep but finite wall below FLOOR lets a minimiser walk back.
WALL = 1e4
_DEFAULTS = {
    "normfactor": (1.0, (0.0, 10.0)),
    "smooth": (0.0, SMOOTH_BOUNDS),
    "normsys": (0.0, (-5.0, 5.0)),
    "histosys": (0.0, (-5.0, 5.0)),
}


class Kernel:
    """Raises NotBatchable for per-bin parameters, lumi, or a mix of the two likelihoods."""

    def __init__(self, spec: Json) -> None:
        channels = channels_of(spec)
        terms = [channel_terms(channel) for channel in channels]
        self.gaussian = is_gaussian(channels[0])
        if any(is_gaussian(channel) != self.gaussian for channel in channels):
            raise NotBatchable("a mix of Gaussian and Poisson channels")
        self._read_parameters(spec)
        sizes = np.array([bins_in(channel) for channel in channels])
        self._real = np.arange(sizes.max()) < sizes[:, None]
        self.scale, self.shift = np.hstack([scale_and_shift(channel) for channel in channels])
        self._offset = self._padded((self.shift / self.scale)[:, None], 1.0)
        anchor = np.concatenate([anchor_count(channel) for channel in channels])
        self._anchor = self._padded(np.maximum(anchor, FLOOR)[:, None], 1.0)

        # Local variables of a channel: plain coefficients, curved ones, then the exponents.
        plain, curved = (max(len(getattr(t, k)) for t in terms) for k in ("plain", "curved"))
        bends = max(len(t.curvature) for t in terms)
        cuts = np.cumsum([0, plain, curved, bends])
        self._plain, self._curved, self._bends = itertools.starmap(slice, itertools.pairwise(cuts))
        local: list[dict[int, Term]] = []
        for t in terms:
            exponents = [Term((("value", n, 0, 0),), p, p) for n, p in t.curvature.items()]
            groups = zip(cuts, (t.plain, t.curved, exponents), strict=False)
            local.append({at + i: term for at, group in groups for i, term in enumerate(group)})
        self._arrange(local, int(cuts[-1]))

    def _read_parameters(self, spec: Json) -> None:
        kinds = {
            modifier["name"]: modifier["type"]
            for channel in channels_of(spec)
            for sample in channel["samples"]
            for modifier in sample["modifiers"]
            if modifier["type"] != "second_moment"
        }
        config = spec["measurements"][0]["config"] if "measurements" in spec else spec
        given = {entry["name"]: entry for entry in config.get("parameters", [])}
        self.names = list(kinds)
        self.poi = self.names.index(config["poi"]) if config.get("poi") in kinds else -1
        settings = [(given.get(name, {}), *_DEFAULTS[kind]) for name, kind in kinds.items()]
        self.inits = np.array([s.get("inits", [init])[0] for s, init, _ in settings], float)
        self.bounds = np.array([s.get("bounds", [span])[0] for s, _, span in settings], float)
        self.fixed = np.array([s.get("fixed", False) for s, _, _ in settings], bool)
        self.constrained = np.array([kind.endswith("sys") for kind in kinds.values()], bool)
        self.auxdata = np.array([s.get("auxdata", [0.0])[0] for s, _, _ in settings], float)

    def _arrange(self, local: list[dict[int, Term]], size: int) -> None:
        every = [term for terms in local for term in terms.values()]
        factors = list(dict.fromkeys(factor for term in every for factor in term.factors))
        self._table = FactorTable(factors, self.names)
        depth = max(1, *(len(term.factors) for term in every))
        self._factors = np.full((depth, len(local), size), len(factors))
        self._vectors = np.zeros((2, len(local), size, self._real.shape[1]))
        for c, terms in enumerate(local):
            for u, term in terms.items():
                self._factors[: len(term.factors), c, u] = [factors.index(f) for f in term.factors]
                self._vectors[:, c, u, : len(term.mean)] = term.mean, term.variance
        self._columns = self._vectors.swapaxes(2, 3).copy()
        # Each channel sees few parameters; index len(names) is a bin for the padding.
        owners, spare = self._table.parameter[self._factors], len(self.names)
        seen = [np.setdiff1d(owners[:, c], [spare]) for c in range(len(local))]
        width = max(map(len, seen))
        self._seen = np.array([[*s, *[spare] * (width - len(s))] for s in seen], dtype=int)
        match = (owners[..., None] == self._seen[None, :, None, :]) & (owners[..., None] != spare)
        self._owner = match.transpose(1, 2, 3, 0).astype(float)

    def _padded(self, flat: Array, fill: float) -> Array:
        if self._real.all():
            return flat.reshape(*self._real.shape, -1)
        padded = np.full((*self._real.shape, flat.shape[1]), fill)
        padded[self._real] = flat
        return padded

    def counts(self, y: Array) -> Array:
        """(y + c) / s in the kernel's layout, from y as (bin, dataset)."""
        return self._padded((y + self.shift[:, None]) / self.scale[:, None], 1.0)

    def _coefficients(self, pars: Array, *, slopes: bool) -> tuple[Array, Array]:
        """The local variables, and their derivatives by each channel's parameters."""
        padded = np.concatenate([pars, np.ones((1, pars.shape[1]))])
        value, slope = self._table(padded, slopes=slopes)
        value = value[self._factors]
        if not slopes:
            return value.prod(axis=0), value
        partial = slope[self._factors]
        for m, n in itertools.permutations(range(len(value)), 2):
            partial[m] *= value[n]
        return value.prod(axis=0), self._owner @ partial.transpose(1, 2, 0, 3)

    def _sum(self, moment: int, local: Array) -> tuple[Array, list[tuple[slice, Array | None]]]:
        """A moment's rates, and for each group of local variables what multiplies its vectors."""
        columns = self._columns[moment]
        total = columns[..., self._plain] @ local[:, self._plain]
        groups: list[tuple[slice, Array | None]] = [(self._plain, None)]
        if self._bends.stop > self._bends.start:
            bend = np.exp(np.minimum(columns[..., self._bends] @ local[:, self._bends], 50.0))
            curved = (columns[..., self._curved] @ local[:, self._curved]) * bend
            total += curved
            groups += [(self._curved, bend), (self._bends, curved)]
        return total, groups

    def moments(self, pars: Array) -> tuple[Array, Array]:
        """mu_j and V_j (Eq. 6, 7 and 13) at one parameter point, in weighted units."""
        local = self._coefficients(pars[:, None], slopes=False)[0]
        mean, variance = (self._sum(k, local)[0][self._real][:, 0] for k in (0, 1))
        return mean * self.scale, variance * self.scale**2

    def jacobian(self, pars: Array) -> Array:
        """d mu_j / d parameter at one point, as (parameter, bin)."""
        local, chain = self._coefficients(pars[:, None], slopes=True)
        rows = self._vectors[0].copy()
        for group, multiplier in self._sum(0, local)[1][1:]:
            rows[:, group] *= np.swapaxes(np.asarray(multiplier), 1, 2)
        full = np.zeros((len(self.names) + 1, *self._real.shape))
        for c, seen in enumerate(self._seen):
            full[seen, c] = chain[c, :, :, 0].T @ rows[c]
        return np.asarray(full[:-1, self._real] * self.scale)

    def _project(
        self, moment: int, groups: list[tuple[slice, Array | None]], first: Array, second: Array
    ) -> tuple[Array, Array]:
        """Per-bin derivatives of the objective, summed onto the local variables."""
        vectors = self._vectors[moment]
        channels, size, bins = vectors.shape
        gradient = np.empty((channels, size, first.shape[-1]))
        hessian = np.empty((channels, size, size, first.shape[-1]))
        for i, (a, by_a) in enumerate(groups):
            gradient[:, a] = vectors[:, a] @ (first if by_a is None else first * by_a)
            once = second if by_a is None else second * by_a
            for b, by_b in groups[i:]:
                pairs = vectors[:, a, None] * vectors[:, None, b]
                block = pairs.reshape(channels, -1, bins) @ (once if by_b is None else once * by_b)
                hessian[:, a, b] = block.reshape(*pairs.shape[:3], first.shape[-1])
                hessian[:, b, a] = hessian[:, a, b].swapaxes(1, 2)
        return gradient, hessian

    def _poisson(self, local: Array, n: Array, slopes: bool) -> tuple[Array, ...]:
        rate, groups = self._sum(0, local)
        rate += self._offset
        sparse = not n.min() > 0
        if sparse:
            tilt, count = stretch(n, self._anchor), np.abs(n)
            rate, n = (rate - n) * tilt + count, count
        value = (rate - n).sum(axis=(0, 1))
        below = np.minimum(rate, 0) if rate.min() < FLOOR else None
        if below is not None:
            value += WALL / 2 * (below**2).sum(axis=(0, 1))
            rate = np.maximum(rate, FLOOR)
        ratio = n / rate
        # The deviance form keeps its precision at 1e9 events, where n log(rate) does not.
        value += np.einsum("cjt,cjt->t", n, logs := np.log(ratio + 1e-300 if sparse else ratio))
        if not slopes:
            return (value,)
        first, second = np.subtract(1, ratio, out=logs), np.divide(ratio, rate, out=rate)
        if below is not None:
            first, second = first + WALL * below, second + WALL * (below < 0)
            # Behind the wall the logarithm is flat, so aim straight at the observed count.
            lost = (below < 0) & (n > 0)
            first[lost], second[lost] = WALL * (below - n)[lost], WALL
        if sparse:
            first, second = first * tilt, second * tilt**2
        return value, *self._project(0, groups, first, second)

    def _gaussian(self, local: Array, n: Array, slopes: bool) -> tuple[Array, ...]:
        (rate, groups), (variance, variance_groups) = self._sum(0, local), self._sum(1, local)
        variance = np.maximum(variance + ~self._real[..., None], FLOOR)
        pull = (rate + self._offset - n) / variance
        saturated = np.maximum(n, self._anchor / 2)  # V_j where the mean equals the data
        value = (pull**2 * variance + np.log(variance / saturated)).sum(axis=(0, 1)) / 2
        if not slopes:
            return (value,)
        by_mean = self._project(0, groups, pull, 1 / variance)
        by_variance = self._project(
            1, variance_groups, (1 / variance - pull**2) / 2, 0.5 / variance**2
        )
        return value, by_mean[0] + by_variance[0], by_mean[1] + by_variance[1]

    def objective(self, pars: Array, n: Array, aux: Array, *, slopes: bool) -> tuple[Array, ...]:
        """-ln L over its saturated value; with `slopes`, its gradient and Gauss-Newton Hessian."""
        local, chain = self._coefficients(pars, slopes=slopes)
        value, *derivatives = (self._gaussian if self.gaussian else self._poisson)(local, n, slopes)
        pull = (pars - aux) * self.constrained[:, None]
        value = value + (pull**2).sum(axis=0) / 2
        if not slopes:
            return (value,)
        by_channel = np.einsum("cut,cupt->cpt", derivatives[0], chain)
        curvature = np.einsum(
            "cupt,cuqt->cpqt", chain, np.einsum("cuvt,cvqt->cuqt", derivatives[1], chain)
        )
        size = len(self.names) + 1
        gradient, hessian = np.zeros((size, len(value))), np.zeros((size, size, len(value)))
        for c, seen in enumerate(self._seen):
            gradient[seen] += by_channel[c]
            hessian[seen[:, None], seen] += curvature[c]
        held = np.flatnonzero(self.constrained)
        hessian[held, held] += 1
        return value, gradient[:-1] + pull, hessian[:-1, :-1]
