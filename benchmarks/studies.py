"""The speed of the local variance, in one process: python -m benchmarks.studies

CPU time is given beside the time on the clock, which a busy machine stretches.
"""

import time

import sphmexhat as smh
from sphmexhat._base.limits import thread_count


def main():
    cl, mask = smh.planck_cl(), smh.masks.paper_like(128)
    sky = smh.simulate_sky(cl, 128, fwhm="1deg")
    clock, cpu = time.perf_counter(), time.process_time()
    smh.local_variance(sky, mask, radius="8deg", cl=cl, count=1000, fwhm="1deg")
    print(
        f"1000 simulations at nside 128, {thread_count(None)} threads: "
        f"{time.perf_counter() - clock:.1f} s, and {time.process_time() - cpu:.1f} s of CPU"
    )


if __name__ == "__main__":
    main()
