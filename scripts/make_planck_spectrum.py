"""Recompute the bundled Planck 2018 spectra, scalar and tensor. Needs `pip install camb`.

The parameters are the best fit of Planck's base_plikHM_TTTEEE_lowl_lowE_lensing. The tensor
spectra are for r = 1 at k = 0.05 / Mpc. Their tilt is n_t = 0, which makes them linear in r.
Give `scalar` or `tensor` as an argument to make only that file.
"""

import sys
from pathlib import Path

import camb
import numpy as np

LMAX = 6500
# Beyond this, CAMB's tensor TT is numerical noise, and BB for r = 1 is under 1% of the lensed BB.
TENSOR_LMAX = 1500
FOLDER = Path(__file__).resolve().parents[1] / "sphmexhat" / "data"
COSMOLOGY = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
    "mnu": 0.06,
    "nnu": 3.046,
    "YHe": 0.2454006,
}


def write(name, title, spectra, form):
    header = (
        f"Planck 2018 best-fit LCDM, {title}: D_l in uK^2\n"
        f"Computed with CAMB {camb.__version__} by scripts/make_planck_spectrum.py\n"
        "L TT EE BB TE"
    )
    rows = np.column_stack([np.arange(len(spectra)), spectra])[2:]
    np.savetxt(FOLDER / name, rows, fmt=["%d", *[form] * 4], header=header)


def scalar():
    parameters = camb.set_params(
        **COSMOLOGY,
        lmax=LMAX + 1500,  # lensing moves power down from beyond the last multipole kept
        lens_potential_accuracy=4,
    )
    spectra = camb.get_results(parameters).get_cmb_power_spectra(CMB_unit="muK", lmax=LMAX)
    write("planck2018.txt", "lensed spectra", spectra["lensed_scalar"], "%.6e")


def tensor():
    parameters = camb.set_params(
        **COSMOLOGY,
        r=1,
        nt=0,
        pivot_scalar=0.05,
        pivot_tensor=0.05,
        WantTensors=True,
        lmax=2 * TENSOR_LMAX,
        max_l_tensor=2 * TENSOR_LMAX,
        max_eta_k_tensor=8 * TENSOR_LMAX,
        AccuracyBoost=2,
        lSampleBoost=2,
        lAccuracyBoost=2,
    )
    parameters.WantScalars = parameters.DoLensing = False
    spectra = camb.get_results(parameters).get_tensor_cls(TENSOR_LMAX, CMB_unit="muK")
    title = "unlensed tensor spectra for r = 1 at k = 0.05/Mpc and n_t = 0"
    write("planck2018_tensor.txt", title, spectra, "%.4e")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["scalar", "tensor"]:
        {"scalar": scalar, "tensor": tensor}[part]()
