"""Recompute the bundled Planck 2018 spectra. Needs `pip install camb`.

The parameters are the best fit of Planck's base_plikHM_TTTEEE_lowl_lowE_lensing.
"""

from pathlib import Path

import camb
import numpy as np

LMAX = 6500
OUTPUT = Path(__file__).resolve().parents[1] / "sphmexhat" / "data" / "planck2018.txt"

parameters = camb.set_params(
    H0=67.32117,
    ombh2=0.0223828,
    omch2=0.1201075,
    tau=0.05430842,
    As=2.100549e-9,
    ns=0.9660499,
    mnu=0.06,
    nnu=3.046,
    YHe=0.2454006,
    lmax=LMAX + 1500,  # lensing moves power down from beyond the last multipole kept
    lens_potential_accuracy=4,
)
spectra = camb.get_results(parameters).get_cmb_power_spectra(CMB_unit="muK", lmax=LMAX)
header = (
    "Planck 2018 best-fit LCDM, lensed spectra: D_l in uK^2\n"
    f"Computed with CAMB {camb.__version__} by scripts/make_planck_spectrum.py\n"
    "L TT EE BB TE"
)
rows = np.column_stack([np.arange(LMAX + 1), spectra["lensed_scalar"]])[2:]
np.savetxt(OUTPUT, rows, fmt=["%d", *["%.6e"] * 4], header=header)
