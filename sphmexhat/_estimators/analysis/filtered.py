"""The filtered fields themselves."""

import numpy as np

from ..._base.errors import InputError
from ..._base.limits import require_memory
from ..._base.progress import tracker
from ..._base.types import MapLike
from ..pipeline import Pipeline


def filtered_outputs(pipeline: Pipeline, data: MapLike) -> list[np.ma.MaskedArray]:
    """[output][scale, ...]: S on the samples, masked where it has no value."""
    if pipeline.statistic.decoupled:
        raise InputError("bands have no filtered maps: build an estimator with sigma= or ell=")
    samples = pipeline.load_maps(data)
    pipeline = pipeline.for_data(samples)
    bank, outputs = pipeline.bank, pipeline.statistic.components.outputs
    size = len(outputs) * len(bank.scales) * samples[0].values.size
    require_memory(18 * size, "keeping every filtered field", "ask for fewer scales")
    fields = pipeline.prepare(samples)
    values, gaps = [], []
    for scale in tracker(pipeline.progress, "filtering")(bank.scales):
        factors = [one.factors(scale, on_samples=True) for one in bank.filters]
        found = zip(bank.outputs(fields, scale, factors), bank.amplitudes(fields), strict=True)
        values.append([pipeline.unflatten(np.multiply(s, size, dtype=float)) for s, size in found])
        gaps.append([pipeline.unflatten(factors[output.field].gain == 0) for output in outputs])
    return [
        np.ma.masked_array([row[i] for row in values], [row[i] for row in gaps])
        for i in range(len(outputs))
    ]
