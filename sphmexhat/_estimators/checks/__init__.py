"""Signs of an ordinary mistake in the inputs, each with its cause and remedy.

Most look at samples of the pixels and at numbers already computed, and so cost next to nothing.
"""

from .data import check_data as check_data, check_same_unit as check_same_unit
from .layout import check_inverted as check_inverted, check_order as check_order
from .leakage import warn_of_chance_fit as warn_of_chance_fit, warn_of_leakage as warn_of_leakage
from .theory import (
    check_measurement as check_measurement,
    check_theory as check_theory,
    trusted_entries as trusted_entries,
)
