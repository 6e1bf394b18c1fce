"""The analysis of one known mass, step by step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from ..._analysis.channel import Channel, expected_yield, freeze, signal_in_window
from ..._analysis.importance import importance
from ..._analysis.sensitivity import input_sensitivity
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
from ..._results.run import EnvelopeScan, Findings, RunResults, ScaleFactor, WeightSummary
from ..._workspaces.plain import plain_form
from .comparison import Comparison, compare, envelope_of, family_table
from .histograms import ChannelView, FittedSpectrum, view_of
from .recommendation import recommend
from .validation import ChannelChecks, CombinedChecks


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
        checks = list(map(_compared, channels))
        outcome = (
            _combined(checks, about, setup) if channels[0].name else _alone(checks[0], about, setup)
        )
    return dataclasses.replace(
        outcome, results=dataclasses.replace(outcome.results, warnings=messages)
    )


def _compared(channel: Channel) -> ChannelChecks:
    with naming(channel.name):
        _warn_of_choices(channel)
        return ChannelChecks(channel, compare([channel]))


def _findings(
    channels: Sequence[Channel], checks: ChannelChecks | CombinedChecks, also: str | None = None
) -> Findings:
    """Without a weight or families. The method `also` is checked beside the recommended one."""
    log.info("Checking the weight and the background")
    comparison, main = checks.comparison, main_of(checks.comparison.methods)
    recommended, verdict = recommend(channels, comparison.methods, checks.blind)
    methods = dict(comparison.methods)
    for name in dict.fromkeys([*verdict.passed_over, recommended, main, also or main]):
        methods[name] = dataclasses.replace(methods[name], checks=checks.all(name))
    return Findings(
        expected_yield(channels),
        recommended,
        verdict,
        methods,
        None,
        [],
        _ranking(comparison),
        methods[main].checks,
        _envelope(channels, comparison),
    )


def _alone(checks: ChannelChecks, about: About, setup: Setup, also: str | None = None) -> Outcome:
    channel = checks.channel
    with naming(channel.name):
        findings = dataclasses.replace(
            _findings([channel], checks, also),
            weight=_weight_summary(channel),
            families=family_table(channel),
            samples=signal_in_window(channel.inputs).samples + channel.inputs.component_yields,
        )
        if channel.name:
            title = channel.config.title
            about = dataclasses.replace(
                about, title=f"{title}, {channel.name}" if title == about.title else title
            )
        results = RunResults(about, findings, {}, [])
        return _outcome(results, [channel], checks.comparison, {}, setup)


def _combined(checks: Sequence[ChannelChecks], about: About, setup: Setup) -> Outcome:
    channels = [of_channel.channel for of_channel in checks]
    comparison = compare(channels)
    findings = _findings(channels, CombinedChecks(checks, comparison))
    alone = {c.channel.name: _alone(c, about, setup, findings.recommended) for c in checks}
    by_channel = {name: outcome.results.findings for name, outcome in alone.items()}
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
    measured = channel.calibration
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
        sha256=channel.weight.sha256,
        frozen=settings.frozen,
        score_classes=channel.learned.ratio.classes.by_score,
        input_sensitivity=input_sensitivity(channel),
        calibration=ScaleFactor(measured.scale_factor, measured.error) if measured else None,
    )


def _warn_of_choices(channel: Channel) -> None:
    if channel.config.background.shape == "fixed":
        warn("background.shape is fixed, so the errors leave out the sideband fit's uncertainty")
