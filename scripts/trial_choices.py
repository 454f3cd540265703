"""The choices that make up a trial, and a short list of trials that covers every pair of them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

CHOICES = {
    "statistic": ("filters", "debiased filters", "bands", "pure-B bands"),
    "stokes": ("scalar", "QU", "IQU"),
    "maps": ("one map", "two alike", "two unlike"),
    "spectrum": ("CMB", "white pixels", "l^2", "l^-3", "l^-4", "bump"),
    "mask": ("cut", "holes", "pinholes", "weights", "patch", "pol_mask", "gaps"),
    "instrument": ("ideal", "beam", "uneven noise", "1/f noise"),
    "theory": ("theory", "no theory"),
    "errors": ("quick", "exact"),
    "removed": ("nothing removed", "templates", "dipole"),
    "then": ("no more", "fit", "hemispheres"),
}
IMPOSSIBLE = (
    ("pure-B bands", "scalar"),
    ("pol_mask", "scalar"),
    ("pol_mask", "QU"),
    ("dipole", "QU"),
    ("debiased filters", "quick"),  # debiasing always gives exact errors
)
SECONDS_A_PAIR = 5  # the time that one more pair is worth


class Trial(NamedTuple):
    """A trial takes one of the `CHOICES` on each axis."""

    statistic: str = "filters"
    stokes: str = "scalar"
    maps: str = "one map"
    spectrum: str = "CMB"
    mask: str = "cut"
    instrument: str = "ideal"
    theory: str = "theory"
    errors: str = "quick"
    removed: str = "nothing removed"
    then: str = "no more"

    def __str__(self):
        return ", ".join(self)

    @property
    def is_slow(self):
        """Say whether each sky of polarised bands is likely to need its own exact errors."""
        unknown = self.theory == "no theory" or self.maps == "two unlike"
        return "bands" in self.statistic and self.stokes != "scalar" and unknown


def possible_pairs():
    """List the pairs of choices that a trial can hold, beginning with the longest axes."""
    axes = sorted(combinations(CHOICES.values(), 2), key=lambda two: -len(two[0]) * len(two[1]))
    pairs = [(a, b) for first, second in axes for a in first for b in second]
    return [pair for pair in pairs if pair not in IMPOSSIBLE and pair[::-1] not in IMPOSSIBLE]


def rough_seconds(holds):
    """Estimate the time of 100 skies for each candidate. `holds` says which have each choice.

    Without a theory, exact errors are worked out anew for each sky. They may also be a remedy.
    """
    seconds = np.select([holds["scalar"], holds["QU"]], [2.0, 4.0], 8.0)
    repeats = np.select([holds["exact"], holds["filters"], holds["scalar"]], [16, 12, 1], 4)
    seconds *= np.where(holds["no theory"], repeats, 1)
    return seconds * (1 + holds["hemispheres"]) * (1 + holds["patch"])


def covering_array(seed=0):
    """Choose trials greedily: each holds the first missing pair, and most others for its time."""
    rng, sizes = np.random.default_rng(seed), [len(axis) for axis in CHOICES.values()]
    names = [name for axis in CHOICES.values() for name in axis]
    code = {name: i for i, name in enumerate(names)}
    starts = np.cumsum([0, *sizes[:-1]], dtype=np.int8)
    candidates = np.indices(sizes, np.int8).reshape(len(sizes), -1) + starts[:, None]
    holds = {name: (candidates == code[name]).any(axis=0) for name in names}
    possible = ~np.any([holds[a] & holds[b] for a, b in IMPOSSIBLE], axis=0)
    price = rough_seconds(holds) / SECONDS_A_PAIR

    pairs, trials = possible_pairs(), []
    missing = np.zeros((len(names), len(names)), bool)
    for a, b in pairs:
        missing[code[a], code[b]] = True
    for a, b in pairs:
        if missing[code[a], code[b]]:
            eligible = candidates[:, use := possible & holds[a] & holds[b]]
            gain = sum(missing[i, j] for i, j in combinations(eligible, 2)) - price[use]
            best = eligible[:, rng.choice(np.flatnonzero(gain == gain.max()))]
            missing[np.ix_(best, best)] = False
            trials.append(Trial(*(names[i] for i in best)))
    assert {pair for trial in trials for pair in combinations(trial, 2)} == set(pairs)
    return tuple(trials)


TRIALS = covering_array()
