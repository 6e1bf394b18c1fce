"""The two custom pyhf modifiers: `second_moment` and `smooth`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from .._base import Json

SMOOTH_BOUNDS = (-1000.0, 1000.0)


class _SecondMomentBuilder:
    """Has no parameter and leaves the mean alone. The model reads t2 from the spec."""

    is_shared = True

    def __init__(self, config: Any) -> None:
        self.required_parsets: Json = {}

    def append(self, key: str, channel: str, sample: str, modifier: Any, defined: Any) -> None:
        pass

    def finalize(self) -> Json:
        return {}


class _SecondMoment:
    name, op_code = "second_moment", "multiplication"

    def __init__(self, **_: Any) -> None:
        pass

    def apply(self, pars: Any) -> None:
        return None


class _SmoothBuilder:
    is_shared = True

    def __init__(self, config: Any) -> None:
        self._config = config
        self._entries: list[tuple[str, str, Json]] = []
        self.required_parsets: Json = {}

    def append(self, key: str, channel: str, sample: str, modifier: Any, defined: Any) -> None:
        if modifier is None:
            return
        self._entries.append((channel, sample, modifier))
        self.required_parsets[modifier["name"]] = [
            {
                "paramset_type": "unconstrained",
                "n_parameters": 1,
                "is_scalar": True,
                "inits": (0.0,),
                "bounds": (SMOOTH_BOUNDS,),
                "fixed": False,
            }
        ]

    def finalize(self) -> Json:
        config, names = self._config, list(self.required_parsets)
        shape = (len(names), len(config.samples), sum(config.channel_nbins.values()))
        basis = {"log": np.zeros(shape), "linear": np.zeros(shape)}
        for channel, sample, modifier in self._entries:
            where = names.index(modifier["name"]), config.samples.index(sample)
            data = modifier["data"]
            basis[data["link"]][where][config.channel_slices[channel]] = data["basis"]
        return {"names": names, **basis}


class _Smooth:
    """Multiplies a sample by exp(sum theta_k P_kj) for the log link, 1 + the sum for linear."""

    name, op_code = "smooth", "multiplication"

    def __init__(self, pdfconfig: Any, builder_data: Json, **_: Any) -> None:
        self._basis = builder_data
        self._pick = np.zeros((pdfconfig.npars, len(builder_data["names"])))
        for column, name in enumerate(builder_data["names"]):
            self._pick[pdfconfig.par_slice(name), column] = 1

    def apply(self, pars: Any) -> Any:
        if not self._pick.size:
            return None
        tensorlib, _ = pyhf.get_backend()
        batch = tensorlib.reshape(pars, (-1, len(self._pick)))
        theta = tensorlib.einsum("ap,pm->am", batch, tensorlib.astensor(self._pick))
        log, linear = (
            tensorlib.einsum("am,msb->sab", theta, tensorlib.astensor(self._basis[link]))
            for link in ("log", "linear")
        )
        return tensorlib.stack([tensorlib.exp(log) * (1 + linear)])


MODIFIER_SET = {
    **pyhf.modifiers.histfactory_set,
    "second_moment": (_SecondMomentBuilder, _SecondMoment),
    "smooth": (_SmoothBuilder, _Smooth),
}
