"""A summary in a form that is small enough to keep for every part of a country.

Nine tenths of a summary are the sketches of a hundred terrain groups, and samples. Here the overall sketch, those of
the classes, and every count and moment stay as they are. The terrain groups get wider bins, and so wider bounds.
Samples keep as many digits as the sketch resolves.
"""

from dataclasses import replace

import numpy as np

from demcompare.kernels.errors import KEYS
from demcompare.stats.sketch import coarsened, recounted
from demcompare.stats.tally import Summary, Tally

_BITS_KEPT = {"sample": [8], "overview": [8, 14, 6], "heights": [23]}
"""How many bits of the mantissa are kept, for each column of a tally's sums."""


def compacted(summary: Summary) -> Summary:
    """The small form of a summary. It merges with other compacted summaries, but not with full ones."""
    if "terrain/counts" not in summary or "overall/counts" in summary:
        return summary
    counts, moments = summary["terrain/counts"], summary["terrain/moments"]
    together = moments.counts.sum(keepdims=True), moments.sums.sum(axis=0, keepdims=True)
    ends = moments.lows.min(axis=0, keepdims=True), moments.highs.max(axis=0, keepdims=True)
    return summary | {
        "overall/counts": recounted(counts.keys % KEYS, counts.counts),
        "overall/moments": Tally.of(np.zeros(1), *together, *ends),
        "terrain/counts": coarsened(counts),
        **{name: _rounded(summary[name], bits) for name, bits in _BITS_KEPT.items() if name in summary},
    }


def _rounded(tally: Tally, bits: list[int]) -> Tally:
    mantissas, exponents = np.frexp(tally.sums)
    scale = 2.0 ** (np.array(bits) + 1)
    return replace(tally, sums=np.ldexp(np.round(mantissas * scale) / scale, exponents))
