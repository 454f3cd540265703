"""The other figures in docs/validation.md: python -m scripts.validate_cartesian [SECTION ...]"""

import numpy as np

import sphmexhat as smh
from scripts.delta_variance import delta_variance
from scripts.report import data, exact_row, head, main, offset_row, row, scatter_row, span
from tests.reference import agn_times, gaussian_field, holes, sampled_curve

COUNT = 100
SCATTERS = ("scatter / quick error", "scatter / exact error: mean of the scales")


def power_law(k, spectrum):
    """The paper's fit: a straight line in logarithms, with 10% added to the errors."""
    weight = 1 / np.hypot(0.1, spectrum.error / spectrum.power)
    return lambda power: np.polyfit(np.log(k), np.log(power), 1, w=weight)


def images():
    rng, k = np.random.default_rng(0), np.geomspace(0.01, 0.25, 10)
    masks = {
        "none": np.ones((300, 300), bool),
        "moderate": holes((300, 300), 25, (8, 25), rng),
        "small holes": holes((300, 300), 6000, (1, 2.6), rng),
    }
    print({name: round(1 - float(mask.mean()), 2) for name, mask in masks.items()})
    # The box of the models is to be as large as that which the images are cut from.
    estimators = {name: smh.GridEstimator(mask, k=k, oversize=3) for name, mask in masks.items()}
    head("slope, mask", ["slope", "norm", "norm / appendix B", "rms slope", "rms norm", *SCATTERS])
    for slope in range(0, -5, -1):
        fields = [
            gaussian_field((1024, 1024), lambda k, s=slope: k**s, rng)[:300, :300].copy()
            for _ in range(COUNT)
        ]
        for name, est in estimators.items():
            spectra = [est(field) for field in fields]
            fit, power = power_law(k, spectra[0]), np.array([s.power for s in spectra])
            mean, each = fit(power.mean(axis=0)), np.array([fit(p) for p in power])
            norm = np.exp(mean[1])
            ratio = norm / smh.power_law_bias(slope, 2)
            spread = each[:, 0].std(), np.exp(each[:, 1]).std()
            quick = power.std(axis=0, ddof=1) / np.mean([s.error for s in spectra], axis=0)
            exact = pooled(power, est.covariance(lambda k, s=slope: k**s))
            row(f"{slope}, {name}", [mean[0], norm, ratio, *spread, span(quick), exact], "{:.2f}")


def pooled(power, covariance):
    """Scatter over exact error, with all the scales together, and its sampling error."""
    squares = ((power - power.mean(axis=0)) ** 2 / covariance.diagonal()).mean(axis=1)
    ratio = np.sqrt(squares.sum() / (len(power) - 1))
    return f"{ratio:.2f} ± {squares.std() / np.sqrt(len(power)) / (2 * ratio):.2f}"


def fits():
    rng, count = np.random.default_rng(0), 400
    image = smh.GridEstimator(holes((96, 96), 600, (1, 2.6), rng), k=np.geomspace(0.03, 0.25, 7))
    time = np.sort(rng.choice(400, 120, replace=False)) / 4
    curve = smh.SeriesEstimator(time, k=np.geomspace(0.03, 0.4, 6), k_max=2)
    cases = {
        "96^2 image with small holes": (
            image,
            lambda p: gaussian_field((192, 192), p, rng)[:96, :96],
            (-3, -4),
        ),
        "120 uneven times": (curve, lambda p: sampled_curve(time, p, rng, 0.25), (-1, -2)),
    }
    head(
        "data, slope",
        ["amplitude within 1 sigma", "slope within 1 sigma", "mean slope", "mean chi2", "dof"],
    )
    for name, (est, draw, slopes) in cases.items():
        for slope in slopes:
            spectra = (est(draw(lambda k, s=slope: k**s)) for _ in range(count))
            found = [est.fit(spectrum, "powerlaw", pivot=0.1) for spectrum in spectra]
            values, errors = np.array([(f.parameters, f.errors) for f in found]).swapaxes(0, 1)
            covered = (np.abs(values - [0.1**slope, slope]) < errors).mean(axis=0)
            mean = f"{values[:, 1].mean():.2f} ± {values[:, 1].std() / count**0.5:.2f}"
            chi2 = np.mean([f.chi2 for f in found])
            row(f"{name}, {slope}", [*covered, mean, chi2, str(found[0].dof)], "{:.2f}")


def counts():
    rng, k = np.random.default_rng(0), [0.05, 0.1, 0.2]
    exposure = np.where(np.arange(96) < 25, 1.0, 1000) * np.ones((96, 1))
    images = [rng.poisson(0.01 * exposure) for _ in range(1000)]
    quick = [smh.counts_spectrum(x, exposure=exposure, k=k, exact_errors=False) for x in images]
    exact = [smh.counts_spectrum(x, exposure=exposure, k=k).covariance for x in images[:20]]
    head("k", k)
    scatter_row("scatter / quick error", quick)
    exact_row([s.power for s in quick], np.mean(exact, axis=0))


def cubes():
    rng, k = np.random.default_rng(0), np.array([0.0625, 0.09, 0.125, 0.18, 0.25])
    fields = [gaussian_field((64,) * 3, lambda k: k ** (-11 / 3), rng) for _ in range(COUNT)]
    masks = {f"{n}^3": np.ones((n,) * 3) for n in (64, 32, 16)}
    for count in (235, 660):
        mask = holes((64,) * 3, count, (3, 8), rng)
        masks[f"{1 - mask.mean():.0%} removed"] = mask
    head("k", k)
    for name, mask in masks.items():
        est = smh.GridEstimator(mask, k=k, oversize=64 // len(mask))
        spectra = [est(field[tuple(map(slice, mask.shape))]) for field in fields]
        power = [s.power for s in spectra]
        truth = k ** (-11 / 3) * smh.power_law_bias(-11 / 3, 3)
        offset_row(f"{name}: mean / appendix B - 1, %", power, truth)
        offset_row("mean / expected - 1, %", power, est.expected(lambda k: k ** (-11 / 3)))
        scatter_row("scatter / quick error", spectra)
        exact_row(power, est.covariance(lambda k: k ** (-11 / 3)))


def real_image():
    k, theirs = np.loadtxt(data("images/pds_3c449.txt"))
    print(
        "worst", np.abs(smh.grid_spectrum(data("images/3c449.fits"), k=k).power / theirs - 1).max()
    )


def curve_rows(label, time, k, model, step, count=1000):
    rng, est = np.random.default_rng(0), smh.SeriesEstimator(time, k=k, k_max=0.5 / step)
    spectra = [est(sampled_curve(time, model, rng, step)) for _ in range(count)]
    power = [s.power for s in spectra]
    offset_row(f"{label}: mean / theory - 1, %", power, est.theory(model))
    offset_row("mean / expected - 1, %", power, est.expected(model))
    scatter_row("scatter / quick error", spectra)
    exact_row(power, est.covariance(model))
    if not spectra[0].reliable.all():
        row("reliable", [str(flag) for flag in spectra[0].reliable])


def curves():
    k, even = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25]), np.arange(2048.0)
    head("k", k)
    for slope in (-1, -2):
        curve_rows(f"even, slope {slope}", even, k, lambda f, s=slope: f**s, 1)
    periodic = np.arange(8000.0)
    curve_rows("20 on, 80 off", periodic[periodic % 100 < 20], k, lambda f: f**-2, 1)
    k = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1])
    head("k, per day", k)
    time = agn_times(np.random.default_rng(0))
    curve_rows("AGN-like", time, k, lambda f: 1 / (1 + (f / 0.0864) ** 2), 1 / 64, 400)


def real_sampling():
    time, _, error = smh.read_light_curve(data("lightcurves/c5100.txt"))
    k = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.25])
    head("k, per day", k)
    for slope in (-1, -2):
        curve_rows(f"slope {slope}", time, k, lambda f, s=slope: f**s, 0.05, 600)
    rng, est = np.random.default_rng(0), smh.SeriesEstimator(time, k=k)
    spectra = [est(error * rng.standard_normal(time.size), error) for _ in range(1000)]
    offset_row(
        "noise only: mean, % of the noise", [s.power + s.noise for s in spectra], spectra[0].noise
    )
    scatter_row("scatter / quick error", spectra)
    exact_row([s.power for s in spectra], est.covariance(0, error**2))


if __name__ == "__main__":
    main(images, fits, counts, delta_variance, cubes, real_image, curves, real_sampling)
