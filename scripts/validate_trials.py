"""Try every pair of options on simulated skies: python -m scripts.validate_trials

A trial passes if its means, errors, fits and p-values are right on the reliable scales, and its
warnings blame no input. If over 90% of its skies draw a warning that names a remedy, that is
applied and the trial is judged again. A limit counts as broken only beyond the sampling error.
"""

import argparse
import re
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import astropy.units as u
import numpy as np
from scipy import stats

import sphmexhat as smh
from scripts.report import head, row, span
from scripts.trial_choices import CHOICES, TRIALS, Trial
from scripts.trial_skies import AXIS, Skies, hemispheres

MOST_OFFSET, SCATTER = 0.2, (0.85, 1.15)  # in error bars
COVERAGE, DETECTIONS, FALSE_ALARMS = (0.63, 0.73), (0.03, 0.07), (0, 0.01)  # shares of the skies
LEAST_WARNED, MOST_REMEDIED = 0.9, 0.2  # shares of the skies, and of the trials
CHANCE = 0.05  # that sampling fails a trial whose every figure lies on its limit

ELL, EDGES = (
    np.array([0.5, 0.875, 1.375]),
    np.array([0.75, 1.375, 2]),
)  # over nside; bands from l = 2
REMEDY = re.compile("debias|exact_errors|(?<=give a )theory")
# These warnings tell of the method's own limits. All inputs are right, so any other is false.
CAUTION = re.compile(f"{REMEDY.pattern}|precision|narrower scales")


@dataclass
class Verdict:
    """This is what the skies show under one set of options. Arrays are by reliable row."""

    labels: list[str]
    offset: np.ndarray
    offset_error: np.ndarray
    scatter: np.ndarray
    scatter_error: np.ndarray
    covered: list[bool]
    detected: list[bool]
    messages: list[list[str]]  # by sky
    faults: list[str] = field(default_factory=list)

    @property
    def alarms(self):
        """For each sky, this says whether a warning blamed the inputs."""
        return [not all(map(CAUTION.search, texts)) for texts in self.messages]

    @property
    def remedies(self):
        """These are the options that the warnings name first, if enough skies name one."""
        named = [{m[0] for m in map(REMEDY.search, texts) if m} for texts in self.messages]
        if (warned := sum(map(bool, named))) <= LEAST_WARNED * len(named):
            return []
        counts = Counter(name for names in named for name in names)
        return sorted(name for name, count in counts.items() if 2 * count >= warned)


@dataclass
class Outcome:
    """This holds a trial's first verdict, and a second if `remedies` were applied."""

    trial: Trial
    verdicts: list[Verdict] = field(default_factory=list)
    remedies: list[str] = field(default_factory=list)
    exception: str | None = None
    seconds: float = 0.0

    @property
    def faults(self):
        return [self.exception] if self.exception else self.verdicts[-1].faults

    @property
    def passed(self):
        return not self.faults

    @property
    def status(self):
        if not self.passed:
            return "failed"
        return "passed after a warning" if self.verdicts[0].faults else "passed"


@contextmanager
def recorded():
    """Collect the text of every warning in a list, which is filled on leaving."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(warning.message) for warning in caught]


def estimator(skies, region):
    """Build the trial's estimator for the pixels of its mask that lie in `region`."""
    trial = skies.trial
    options = {"pixwin": False, "threads": 1, "remove_dipole": trial.removed == "dipole"}
    if "bands" in trial.statistic:
        options["bands"] = np.append(2, EDGES * skies.nside).astype(int)
    else:
        options["ell"] = ELL * skies.nside
    if trial.statistic == "pure-B bands":
        options["pure_b"] = True
    if skies.fwhm:
        options["fwhm"] = skies.fwhm * u.rad
    if trial.removed == "templates":
        options["templates"] = [skies.template]
    if trial.stokes == "scalar":
        return smh.SkyEstimator(skies.mask * region, **options)
    if skies.pol_mask is not None:
        options["pol_mask"] = skies.pol_mask * region
    return smh.PolEstimator(skies.mask * region, stokes=trial.stokes, **options)


def by_name(spectra):
    """Give a scalar's spectrum or array the name TT, as polarised ones have names."""
    return dict(spectra.items()) if isinstance(spectra, dict | smh.PolSpectra) else {"TT": spectra}


class Experiment:
    """This holds a trial's estimators: one, or one for each hemisphere, whose rows all count."""

    def __init__(self, trial):
        self.trial, self.skies = trial, Skies(trial)
        self.regions = {"": True}
        if trial.then == "hemispheres":
            halves = hemispheres(self.skies.nside)
            self.regions = dict(zip(("north ", "south "), halves, strict=True))
        with recorded() as self.setup_warnings:
            self.estimators = [estimator(self.skies, region) for region in self.regions.values()]

    def truth(self, debiased):
        """Return what each region's spectra should be in the mean, by name."""
        skies, estimators = self.skies, self.estimators
        with recorded():
            if skies.gaps.any():
                estimators = [estimator(skies, ~skies.gaps & r) for r in self.regions.values()]
            methods = [est.theory if debiased else est.expected for est in estimators]
            return [by_name(f(skies.model, cross=self.trial.maps != "one map")) for f in methods]

    def measure(self, index, options):
        """Return each region's result for one sky."""
        skies, call = self.skies, dict(options)
        maps = skies.draw(index)
        call["noise"] = skies.noise()
        if call.pop("theory"):
            call["theory"] = skies.model
        if self.trial.maps == "two unlike":
            # Without a stated unit, so large a ratio is rightly taken for a mistake.
            maps = [sky * u.uK for sky in maps]
            call["other_noise"] = skies.noise(skies.gain)
        if len(maps) == 2:
            call["other"] = maps[1]
        return [est(maps[0], **call) for est in self.estimators]

    def is_covered(self, result):
        """Say whether a fitted amplitude lies within its error of 1."""
        fit = self.estimators[0].fit(result, self.skies.model)
        return bool(abs(fit.parameters[0] - 1) < fit.errors[0])

    def is_detected(self, results):
        """Say whether the halves differ with p < 0.05: in EE for IQU, and otherwise in BB."""
        name = {"scalar": "TT", "QU": "BB", "IQU": "EE"}[self.trial.stokes]
        name = "BB" if self.trial.statistic == "pure-B bands" else name
        p = smh.Hemispheres(*(by_name(result)[name] for result in results), AXIS).p_all_scales
        if not np.isfinite(p):
            raise ValueError("the hemispheres have no p-value")
        return bool(p < 0.05)

    def judge(self, count, options):
        """Measure `count` skies with these options, and return the verdict."""
        rows, covered, detected, messages = [], [], [], []
        for index in range(count):
            with recorded() as texts:
                results = self.measure(index, options)
                if self.trial.then == "fit":
                    covered.append(self.is_covered(results[0]))
                if self.trial.then == "hemispheres":
                    detected.append(self.is_detected(results))
            messages.append(self.setup_warnings + texts)
            spectra = [s for result in results for s in by_name(result).values()]
            rows.append(np.hstack([[s.cl, s.error, s.reliable] for s in spectra]))

        labels, truth = [], []
        for region, result, right in zip(
            self.regions, results, self.truth(options["debias"]), strict=True
        ):
            for name, spectrum in by_name(result).items():
                labels += [f"{region}{name} at l = {ell:.0f}" for ell in spectrum.ell]
                truth.extend(right[name])
        power, error, reliable = np.swapaxes(rows, 0, 1)
        if not (use := reliable.mean(axis=0) > 0.5).any():
            raise ValueError("no scale is reliable")
        figures = moments((power - truth)[:, use], error[:, use])
        verdict = Verdict(np.array(labels)[use].tolist(), *figures, covered, detected, messages)
        verdict.faults = faults_of(verdict)
        return verdict


def moments(residual, error):
    """Return the mean and the scatter of [sky, row] over the rms error, each with its own error.

    That of the scatter is relative. It comes from the fourth moment, which few skies tend to
    underestimate, and so is never taken to be less than a Gaussian's.
    """
    count, rms = len(residual), np.sqrt(np.mean(error**2, axis=0))
    mean, scatter = residual.mean(axis=0), residual.std(axis=0, ddof=1)
    influence = ((residual - mean) / scatter) ** 2 - (error / rms) ** 2
    relative = np.maximum(influence.std(axis=0, ddof=1), np.sqrt(2)) / (2 * np.sqrt(count))
    return mean / rms, scatter / rms / np.sqrt(count), scatter / rms, relative


def is_outside(events, limits, chance):
    """Say whether the share of true events is outside these limits, beyond sampling error."""
    hits, count = sum(events), len(events)
    tails = stats.binom.cdf(hits, count, limits[0]), stats.binom.sf(hits - 1, count, limits[1])
    return min(tails) < chance


def share_faults(covered, detected, alarms, chance):
    """Describe the shares of skies that break their limits."""
    shares = {
        "fits cover the truth": (covered, COVERAGE),
        "p < 0.05": (detected, DETECTIONS),
        "false alarms": (alarms, FALSE_ALARMS),
    }
    return [
        f"{name} in {np.mean(events):.1%}"
        for name, (events, limits) in shares.items()
        if events and is_outside(events, limits, chance)
    ]


def faults_of(v):
    """Describe each limit that a verdict breaks, with its worst row. NaN breaks any limit."""
    chance = CHANCE / (2 * len(v.labels) + 2)  # two tests a row, and at most two shares
    allowance = stats.t.isf(chance, len(v.messages) - 1)
    beyond = np.maximum(np.log(SCATTER[0] / v.scatter), np.log(v.scatter / SCATTER[1]))
    tests = {
        "offset": (v.offset, (np.abs(v.offset) - MOST_OFFSET) / v.offset_error),
        "scatter / error": (v.scatter, beyond / v.scatter_error),
    }
    faults = []
    for name, (values, excess) in tests.items():
        if broken := np.sum(~(excess <= allowance)):
            worst = excess.argmax()
            rows = f"{broken} of {excess.size} rows"
            faults.append(f"{name} {values[worst]:.2f} in {v.labels[worst]} ({rows})")
    return faults + share_faults(v.covered, v.detected, v.alarms, chance)


def run(trial, skies):
    """Run a trial on this many skies, and return its `Outcome`. An exception fails it."""
    outcome, start = Outcome(trial), time.process_time()
    skies = max(skies // 4, 3) if trial.is_slow else skies
    debias = trial.statistic == "debiased filters"
    options = {"debias": debias, "exact_errors": trial.errors == "exact"}
    options["theory"] = trial.theory == "theory"
    try:
        experiment = Experiment(trial)
        outcome.verdicts.append(first := experiment.judge(skies, options))
        outcome.remedies = [name for name in first.remedies if not options[name]]
        if outcome.remedies:
            options |= dict.fromkeys(outcome.remedies, True)
            outcome.verdicts.append(experiment.judge(skies, options))
    except Exception as error:
        outcome.exception = f"{type(error).__name__}: {error}"
    outcome.seconds = time.process_time() - start
    return outcome


def commonest(messages):
    """Return an example of the commonest warning, whatever numbers it holds."""
    kinds = {}
    for text in (text for texts in messages for text in texts):
        kinds.setdefault(re.sub(r"[-+]?\d[\d.e+-]*", "", text), []).append(text)
    return max(kinds.values(), key=len)[0]


def summary(v, width):
    """Describe a verdict in a few words, with `width` characters of its commonest warning."""
    parts = [f"offset {np.abs(v.offset).max():.2f}", f"scatter / error {span(v.scatter)}"]
    shares = {"covered": v.covered, "p < 0.05": v.detected}
    parts += [f"{name} {np.mean(events):.0%}" for name, events in shares.items() if events]
    if any(v.messages):
        warned = np.mean([bool(texts) for texts in v.messages])
        parts.append(f'{warned:.0%} warn "{commonest(v.messages)[:width]}"')
    if any(v.alarms):
        false = [[text for text in texts if not CAUTION.search(text)] for texts in v.messages]
        parts.append(f'{sum(v.alarms)} false alarms "{commonest(false)[:width]}"')
    return ", ".join(parts)


def show(number, outcome, verbose):
    """Print a trial's line, and if `verbose` its rows."""
    stages = ["", f"with {' and '.join(outcome.remedies)}: "]
    verdicts = list(zip(stages, outcome.verdicts, strict=False))
    parts = [f"{number:2d} {outcome.status} ({outcome.seconds:.1f} s)", str(outcome.trial)]
    parts += [stage + summary(v, None if verbose else 60) for stage, v in verdicts]
    print(" | ".join(parts + outcome.faults), flush=True)
    for stage, v in verdicts if verbose else ():
        for i, label in enumerate(v.labels):
            print(
                f"     {stage}{label:<20} offset {v.offset[i]:+.2f} ± {v.offset_error[i]:.2f}, "
                f"scatter / error {v.scatter[i]:.2f} ± {v.scatter[i] * v.scatter_error[i]:.2f}",
                flush=True,
            )


def pooled(outcomes):
    """Pool the fits' coverage, the detections and the false alarms of the last verdicts."""
    last = [outcome.verdicts[-1] for outcome in outcomes if not outcome.exception]
    names = ("covered", "detected", "alarms")
    return [[event for v in last for event in getattr(v, name)] for name in names]


def table(outcomes):
    """Print the Markdown table. Its figures are those after any remedy, with sampling error."""
    statuses = ("passed", "passed after a warning", "failed")
    figures = ("worst offset", "scatter / error", "fits cover", "p < 0.05", "false alarms")
    head("statistic", ["trials", *statuses, *figures])
    for name in (*CHOICES["statistic"], "all"):
        if not (group := [o for o in outcomes if name in (o.trial.statistic, "all")]):
            continue
        counts = Counter(outcome.status for outcome in group)
        cells = [str(len(group)), *(str(counts[status]) for status in statuses)]
        if last := [outcome.verdicts[-1] for outcome in group if not outcome.exception]:
            cells.append(np.abs(np.concatenate([v.offset for v in last])).max())
            cells.append(span(np.concatenate([v.scatter for v in last])))
        else:
            cells += ["-", "-"]
        cells += [f"{np.mean(events):.1%}" if events else "-" for events in pooled(group)]
        row(name, cells, "{:.2f}")


def overall_faults(outcomes):
    """Describe the limits that the trials break together."""
    faults = share_faults(*pooled(outcomes), CHANCE / 3)
    remedied = sum(outcome.status == "passed after a warning" for outcome in outcomes)
    if remedied > MOST_REMEDIED * len(TRIALS):
        faults.append(f"{remedied} of the {len(TRIALS)} trials need a remedy")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--skies",
        type=int,
        default=100,
        metavar="N",
        help="for each trial, and a quarter for slow ones (default: 100)",
    )
    add("--only", type=int, nargs="+", metavar="I", help="run these trials, counting from 0")
    add("--match", nargs="+", default=[], metavar="WORD", help="run those with all these words")
    add("--list", action="store_true", help="name the trials, and run none")
    add("--workers", type=int, default=1, metavar="N", help="processes to run at once")
    add("-v", "--verbose", action="store_true", help="print every row, and whole warnings")
    args = parser.parse_args()
    chosen = {
        number: trial
        for number, trial in enumerate(TRIALS)
        if (not args.only or number in args.only) and all(w in str(trial) for w in args.match)
    }
    if not chosen or args.skies < 3 or args.workers < 1:
        parser.error("at least one trial, three skies and one worker are needed")
    if args.list:
        print(*(f"{number:2d} {trial}" for number, trial in chosen.items()), sep="\n")
        return 0

    outcomes = []
    with ProcessPoolExecutor(args.workers) as pool:
        mapper = pool.map if args.workers > 1 else map
        results = mapper(partial(run, skies=args.skies), chosen.values())
        for number, outcome in zip(chosen, results, strict=True):
            show(number, outcome, args.verbose)
            outcomes.append(outcome)
    table(outcomes)
    if faults := overall_faults(outcomes):
        print("\nOver all the trials:", "; ".join(faults))
    return int(bool(faults) or not all(outcome.passed for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
