"""The analysis of one known mass, step by step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from ..._analysis.channel import Channel, expected_yield, freeze
from ..._analysis.importance import importance
from ..._base import FitError, InputError, collect_warnings, log, naming, warn
from ..._channel.method import main_of
from ..._choice.tuning import alpha_scan, weight_figures
from ..._config.load import Setup
from ..._events.collector import Cutflow
from ..._inference import profiles
from ..._inference.infer import infer
from ..._inference.results import Impact
from ..._inputs.loaded import files_of
from ..._inputs.plan import Given, load_inputs
from ..._model.spec import Spec
from ..._results.about import About
from ..._results.run import EnvelopeScan, Findings, RunResults, WeightSummary
from ..._workspaces.plain import plain_form
from .comparison import Comparison, compare, envelope_of, family_table
from .histograms import ChannelView, FittedSpectrum, view_of
from .recommendation import recommend
from .validation import channel_checks, combined_checks


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A combination, or a config with no `channels`, or one of the `channels` alone.

    `specs` and `plain` have each method's workspace, and `views` each channel's histograms.
    """

    results: RunResults
    specs: dict[str, Spec]
    plain: dict[str, Spec]
    views: list[ChannelView]
    channels: dict[str, Outcome]
    setup: Setup

    @property
    def spectra(self) -> dict[str, dict[str, FittedSpectrum]]:
        """By method, and then by region."""
        return {
            method: {name: s for view in self.views for name, s in view.spectra[method].items()}
            for method in self.specs
        }

    @property
    def cutflows(self) -> dict[str, Cutflow]:
        """By sample, after its channel's name if there are channels."""
        return {
            f"{view.name}: {sample}" if self.channels else sample: steps
            for view in self.views
            for sample, steps in view.cutflows.items()
        }

    def single(self, wanted: str) -> Outcome:
        """The only channel, for something that a combination does not have."""
        if len(self.channels) > 1:
            raise InputError(
                f"each channel has its own {wanted}: use result.channels['{min(self.channels)}']"
            )
        return next(iter(self.channels.values()), self)


def analyse(setup: Setup, given: Given, *, unblind: bool) -> Outcome:
    with collect_warnings() as messages:
        inputs = load_inputs(setup, given, unblind=unblind, need_window=True)
        about = About.of(setup, files_of(inputs), blind=not unblind)
        channels = [freeze(channel_inputs, given.estimator) for channel_inputs in inputs]
        alone = {channel.name: _alone(channel, about, setup) for channel in channels}
        outcome = alone.get("") or _combined(channels, alone, about, setup)
    return dataclasses.replace(
        outcome, results=dataclasses.replace(outcome.results, warnings=messages)
    )


def _alone(channel: Channel, about: About, setup: Setup) -> Outcome:
    with naming(channel.name):
        _warn_of_choices(channel)
        comparison = compare([channel])
        log.info("Checking the weight and the background")
        checks = channel_checks(channel, comparison)
        weight, families = _weight_summary(channel), family_table(channel)
        ranking = _ranking(comparison)
        verdict = recommend([channel], comparison.methods)
        findings = Findings(
            channel.signal.events,
            *verdict,
            comparison.methods,
            weight,
            families,
            ranking,
            checks,
            _envelope([channel], comparison),
        )
        if channel.name:
            title = channel.config.title
            about = dataclasses.replace(
                about, title=f"{title}, {channel.name}" if title == about.title else title
            )
        return _outcome(RunResults(about, findings, {}, []), [channel], comparison, {}, setup)


def _combined(
    channels: Sequence[Channel], alone: dict[str, Outcome], about: About, setup: Setup
) -> Outcome:
    by_channel = {name: outcome.results.findings for name, outcome in alone.items()}
    comparison = compare(channels)
    checks = combined_checks(channels, comparison, by_channel)
    ranking = _ranking(comparison)
    verdict = recommend(channels, comparison.methods)
    findings = Findings(
        expected_yield(channels),
        *verdict,
        comparison.methods,
        None,
        [],
        ranking,
        checks,
        _envelope(channels, comparison),
    )
    return _outcome(RunResults(about, findings, by_channel, []), channels, comparison, alone, setup)


def _outcome(
    results: RunResults,
    channels: Sequence[Channel],
    comparison: Comparison,
    alone: dict[str, Outcome],
    setup: Setup,
) -> Outcome:
    plain = {name: plain_form(spec) for name, spec in comparison.final.items()}
    views = [view_of(channel, comparison) for channel in channels]
    return Outcome(results, comparison.final, plain, views, alone, setup)


def _ranking(comparison: Comparison) -> dict[str, Impact]:
    try:
        return profiles.ranking(infer(comparison.final[main_of(comparison.final)])).parameters
    except FitError as error:
        warn(f"the nuisance parameters are not ranked: {error}")
        return {}


def _envelope(channels: Sequence[Channel], comparison: Comparison) -> EnvelopeScan | None:
    name = main_of(comparison.final)
    if comparison.methods[name].failure:
        return None
    return envelope_of(comparison.final[name], expected_yield(channels))


def _weight_summary(channel: Channel) -> WeightSummary | None:
    if channel.config.weight.method == "none":
        return None
    parts, settings = (channel.modeller, channel.main, channel.signal), channel.config.weight
    return WeightSummary(
        transform=channel.transform.kind,
        rho=channel.transform.rho,
        figures=weight_figures(*parts),
        alpha_scan=alpha_scan(*parts),
        learner=channel.learned.learner,
        goal=channel.goal,
        classes=channel.main.classes,
        candidates=channel.learned.candidates,
        importance=dict(zip([*settings.shown, "regions"], importance(channel), strict=False)),
    )


def _warn_of_choices(channel: Channel) -> None:
    if channel.config.background.shape == "fixed":
        warn("background.shape is fixed, so the errors leave out the sideband fit's uncertainty")
