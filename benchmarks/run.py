"""Speed and memory: python -m benchmarks.run [CASE ...]

Each case runs in a process of its own. Rivals take turns in that process, on the same threads,
and each is given its best time. On one thread that is its CPU time, which other work moves less.
"""

import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from itertools import cycle

import astropy.units as u
import healpy as hp
import numpy as np

import sphmexhat as smh
from sphmexhat._base.limits import thread_count
from tests.reference import gaussian_field, grid_recipe, holes, synfast_iqu

SIGMA = [0.1, 0.12, 0.22, 0.35, 0.42, 0.5, 1, 2, 3, 4, 8, 10, 20] * u.deg
CLOCK = time.process_time if thread_count(None) == 1 else time.perf_counter


def race(rounds, clock=CLOCK, **rivals):
    best = dict.fromkeys(rivals, np.inf)
    for _ in range(rounds):
        for name, rival in rivals.items():
            start = clock()
            rival()
            best[name] = min(best[name], clock() - start)
    return best


def report(times, against=None):
    ratios = {name: f" ({t / times[against]:.3g})" if against else "" for name, t in times.items()}
    return ", ".join(f"{name} {t:.3g} s{ratios[name]}" for name, t in times.items())


def simulated(nside, seed=0):
    return smh.simulate_sky(np.pad(smh.planck_cl(), (0, 3 * nside)), nside, seed=seed)


def inputs(nside):
    return simulated(nside), smh.masks.paper_like(nside)


def further(estimator, values, count):
    """A job for a warm estimator: each call measures a sky that it has not seen."""
    estimator(values)
    skies = cycle([simulated(hp.get_nside(values), seed) for seed in range(1, count + 1)])
    return lambda: estimator(next(skies))


def sky(nside, rounds):
    values, mask = inputs(nside)
    times = race(
        rounds,
        anafast=lambda: hp.anafast(values),
        iter0=lambda: hp.anafast(values, iter=0),
        cold=lambda: smh.sky_spectrum(values, mask, sigma=SIGMA),
        warm=further(smh.SkyEstimator(mask, sigma=SIGMA), values, rounds),
        unmasked=lambda: smh.sky_spectrum(values, sigma=SIGMA),
    )
    return report(times, "anafast")


def against_anafast(rounds, values, **rivals):
    return report(race(rounds, anafast=lambda: hp.anafast(values), **rivals), "anafast")


def debias(nside, rounds):
    values, mask = inputs(nside)
    rivals = {"debias": lambda: smh.sky_spectrum(values, mask, sigma=SIGMA, debias=True)}
    if nside == 512:
        rivals["windows"] = lambda: smh.SkyEstimator(mask, sigma=SIGMA).windows()
    return against_anafast(rounds, values, **rivals)


def bands(nside, rounds):
    values, mask = inputs(nside)
    run, warm = partial(smh.sky_spectrum, values, mask), smh.SkyEstimator(mask, bands=30)
    each = further(warm, values, 8)
    eight = race(1, eight=lambda: [each() for _ in range(8)])["eight"]
    times = race(
        rounds,
        anafast=lambda: hp.anafast(values),
        cold=partial(run, bands=30),
        low=partial(run, bands=np.arange(2, 153, 30)),
    )
    return report(times | {"mean of eight further": eight / 8}, "anafast")


def exact_bands(nside, rounds):
    values, mask = inputs(nside)
    run = partial(smh.sky_spectrum, values, mask, bands=30, exact_errors=True)
    return against_anafast(rounds, values, exact=run)


def stokes(nside, seed=0, degrees=0):
    cls = [np.pad(smh.planck_cl(name), (0, 3 * nside)) for name in ("TT", "EE", "BB", "TE")]
    beams = hp.gauss_beam(np.radians(degrees), 3 * nside - 1, pol=True).T
    return synfast_iqu(cls, nside, seed, *beams[:2]).astype("f4"), smh.masks.paper_like(nside)


def polarisation(nside, rounds, **options):
    values, mask = stokes(nside)
    run = partial(smh.pol_spectra, values, mask, **(options or {"sigma": SIGMA}))
    return against_anafast(rounds, values, cold=run)


def many_maps(nside, count, bands):
    """One sky with independent noise, under two masks in turn."""
    (values, mask), rng = stokes(nside), np.random.default_rng(0)
    masks = [mask, mask * smh.masks.latitude_cut(nside, "30deg")]
    fields = {
        str(i): smh.Field(values + rng.standard_normal(values.shape, "f4"), masks[i % 2])
        for i in range(count)
    }
    run = partial(smh.cross_spectra, fields, bands=bands)
    if nside < 2048:
        return against_anafast(1, values, cold=run)
    del values  # which is not one of the inputs
    return report(race(1, cold=run))


def pure_b(nside, degrees, last):
    (values, mask), other = stokes(nside, 0, degrees), stokes(nside, 1, degrees)[0]
    options = {"bands": np.append(2, np.arange(10, last + 1, 10)), "fwhm": degrees * u.deg}
    est = smh.PolEstimator(mask, stokes="QU", pure_b=True, pixwin=False, **options)
    times = race(1, cold=lambda: est(values[1:]), further=lambda: est(other[1:]))
    return report(race(3, anafast=lambda: hp.anafast(values)) | times, "anafast")


def engines():
    run = partial(smh.sky_spectrum, *inputs(512), sigma=SIGMA)
    before, slow, after = (
        race(5, fast=run),
        race(1, healpy=partial(run, engine="healpy")),
        race(5, fast=run),
    )
    return report({"fast": min(before["fast"], after["fast"]), **slow}, "fast")


def one_off(nside, function=smh.sky_spectrum, make=inputs, **options):
    return report(race(1, cold=partial(function, *make(nside), **(options or {"sigma": SIGMA}))))


def scan(nside, axes):
    values, mask = inputs(nside)
    times = race(
        3,
        spectrum=lambda: smh.sky_spectrum(values, mask, sigma=SIGMA),
        scan=lambda: smh.scan_hemispheres(values, mask, sigma=SIGMA, axes=axes),
    )
    return report(times, "spectrum")


def grid_inputs(shape, scales):
    rng, k = np.random.default_rng(0), np.geomspace(2 / shape[0], 0.3, scales)
    field = gaussian_field(shape, lambda k: k**-3, rng)
    return field, holes(shape, 20, (shape[0] / 50, shape[0] / 10), rng), k


def grid(shape, scales, recipe=False):
    field, mask, k = grid_inputs(shape, scales)
    times = race(3 if recipe else 1, fast=lambda: smh.grid_spectrum(field, mask, k=k))
    if recipe:  # with scipy's own support of 4 sigma
        times |= race(1, scipy=lambda: [grid_recipe(field, mask, x, support=4) for x in k])
    return report(times, "fast" if recipe else None)


def large_image():
    rivals = {}
    for side in (1024, 3240):
        field, mask, k = grid_inputs((side, side), 20)
        rivals[str(side)] = partial(smh.grid_spectrum, field, mask, k=k)
    return report(race(3, **rivals), "1024")


def series(size):
    rng = np.random.default_rng(0)
    curve = rng.uniform(0, size, size), rng.standard_normal(size), np.ones(size)
    run = partial(smh.series_spectrum, *curve)
    return report(
        race(
            2, all=partial(run, k=np.geomspace(2 / size, 0.3, 20)), widest=partial(run, k=2 / size)
        )
    )


def start_up():
    command = [sys.executable, "-m", "sphmexhat", "--help"]
    return report(race(5, time.perf_counter, help=partial(subprocess.check_output, command)))


CASES = {
    "help": start_up,
    "engines": engines,
    "sky-512": partial(sky, 512, 2),
    "sky-1024": partial(sky, 1024, 3),
    "sky-2048": partial(sky, 2048, 1),
    "memory-2048": partial(one_off, 2048),
    "memory-4096": partial(one_off, 4096),
    "scan": partial(scan, 512, 3072),
    "scan-large": partial(scan, 2048, 49152),
    "debias-512": partial(debias, 512, 1),
    "debias-1024": partial(debias, 1024, 1),
    "bands-512": partial(bands, 512, 1),
    "bands-1024": partial(bands, 1024, 2),
    "bands-2048": partial(one_off, 2048, bands=30),
    "bands-exact": partial(exact_bands, 512, 1),
    "pol-512": partial(polarisation, 512, 1),
    "pol-2048": partial(one_off, 2048, smh.pol_spectra, stokes),
    "pol-bands": partial(polarisation, 512, 1, bands=30),
    "pol-bands-exact": partial(polarisation, 512, 1, bands=10, exact_errors=True),
    "maps-512": partial(many_maps, 512, 6, 30),
    "maps-2048": partial(many_maps, 2048, 2, np.arange(2, 2523, 30)),
    "pure-b-128": partial(pure_b, 128, 1, 250),
    "pure-b-512": partial(pure_b, 512, 0.5, 300),
    "image": partial(grid, (1024, 1024), 20, recipe=True),
    "image-large": large_image,
    "cube": partial(grid, (256,) * 3, 12),
    "cube-large": partial(grid, (552,) * 3, 12),
    "series": partial(series, 10**5),
    "series-large": partial(series, 10**6),
}


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"unknown case {unknown.pop()}: choose from {', '.join(CASES)}")
    if len(names) != 1:
        print(f"{thread_count(None)} threads", flush=True)
        for name in names or CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.run", name], check=False)
        return
    warnings.simplefilter("ignore", smh.SphmexhatWarning)
    result = CASES[names[0]]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )
    print(f"{names[0]}: {result}; peak {peak:.2f} GiB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
