"""What the validation scripts share."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import sphmexhat as smh
from tests.reference import offset

COMMON = "healpix/com_mask_cutoff_0.9_nside_128.fits"
SMICA = "healpix/map_smica_nside_128.fits"


def data(name):
    return Path(os.environ["SPHMEXHAT_TEST_DATA"]) / name


def row(label, values, style="{:.3f}"):
    cells = [value if isinstance(value, str) else style.format(value) for value in values]
    print("| " + " | ".join([label, *cells]) + " |", flush=True)


def head(label, values, style="{:.3g}"):
    print()
    row(label, values, style)
    print("|---" * (len(values) + 1) + "|")


def offset_row(label, samples, prediction):
    pairs = zip(*offset(samples, prediction), strict=True)
    row(label, [f"{100 * a:+.1f} ± {100 * b:.1f}" for a, b in pairs])


def scatter_row(label, spectra):
    scatter = np.std([s.power for s in spectra], axis=0, ddof=1)
    row(label, scatter / np.mean([s.error for s in spectra], axis=0), "{:.2f}")


def scatter_over(power, covariance):
    """The scatter over the exact error, with its sampling error from the fourth moment."""
    squares = (power - np.mean(power, axis=0)) ** 2 / covariance.diagonal()
    ratio = np.sqrt(squares.sum(axis=0) / (len(power) - 1))
    error = squares.std(axis=0) / np.sqrt(len(power)) / (2 * ratio)
    return ratio, error


def exact_row(power, covariance):
    pairs = zip(*scatter_over(power, covariance), strict=True)
    row("scatter / exact error", [f"{a:.2f} ± {b:.2f}" for a, b in pairs])


def span(values, style="{:.2f}"):
    return " to ".join(style.format(x) for x in (np.min(values), np.max(values)))


def beyond_sampling(values, error):
    """The rms of some offsets, less the part that their sampling errors explain."""
    return np.sqrt(max(np.mean(values**2 - error**2), 0))


def main(*sections):
    """Run the sections named on the command line, or all."""
    warnings.filterwarnings(
        "ignore", "the mask is porous|the gaps and edges|the windows' own", smh.SphmexhatWarning
    )
    for section in sections:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n## {section.__name__}", flush=True)
            section()
