"""The methods on whole arrays in plain NumPy. It shares no code with the product."""

import itertools

import numpy as np
import pytest

SLOPE_EDGES = np.array([0, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 150, np.inf]) / 100
LAGS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32]
BOUNDED = ("median", "mad", "nmad", "le50", "le68", "le90", "le95")


def statistics(dh):
    dh = np.asarray(dh, float)
    dh = dh[~np.isnan(dh)]
    median = np.median(dh)
    mad = np.median(np.abs(dh - median))
    m2, m3, m4 = (np.mean((dh - dh.mean()) ** power) for power in (2, 3, 4))
    e = np.quantile(dh, np.arange(9) / 8)
    varies, spread = dh.min() < dh.max(), e[6] - e[2]
    return {
        "n": dh.size,
        "min": dh.min(),
        "max": dh.max(),
        "max_abs": np.abs(dh).max(),
        "mean": dh.mean(),
        "std": dh.std(ddof=1) if dh.size > 1 else None,
        "rmse": np.sqrt(np.mean(dh**2)),
        "mae": np.abs(dh).mean(),
        "median": median,
        "mad": mad,
        "nmad": 1.4826 * mad,
        **dict(zip(BOUNDED[3:], np.quantile(np.abs(dh), [0.5, 0.683, 0.9, 0.95]), strict=True)),
        "skewness": m3 / m2**1.5 if varies else None,
        "kurtosis": m4 / m2**2 - 3 if varies else None,
        "bowley": (e[6] + e[2] - 2 * e[4]) / spread if spread else None,
        "moors": (e[7] - e[5] + e[3] - e[1]) / spread - 1.233 if spread else None,
    }


def check_statistics(found, dh, *, exact=False):
    """Sums must agree, and each quantile figure must lie within the bound that it states."""
    if np.isnan(dh).all():
        assert found.n == 0
        assert all(getattr(found, key) is None for key in (*statistics([1.0]), "error_bound") if key != "n")
        return
    for key, expected in statistics(dh).items():
        value = getattr(found, key)
        if expected is None:
            assert value is None, key
        elif key in BOUNDED:
            bound = getattr(found.error_bound, key)
            assert abs(value - expected) <= bound + 1e-12 * max(1, abs(expected)), key
            assert bound == 0 or not exact, key
        elif key in ("bowley", "moors"):
            assert value == pytest.approx(expected, abs=1e-9 if exact else 0.1), key
        else:
            assert value == pytest.approx(expected, rel=1e-6, abs=1e-6), key


def horn(z, dx, dy):
    """tan(slope) and the downhill bearing, for a north-up array."""
    p = np.pad(z.astype(float), 1, constant_values=np.nan)
    (a, b, c), (d, e, f), (g, h, i) = ([p[r : r + z.shape[0], k : k + z.shape[1]] for k in range(3)] for r in range(3))
    east = ((c + 2 * f + i) - (a + 2 * d + g)) / (8 * dx) + 0 * e
    north = ((a + 2 * b + c) - (g + 2 * h + i)) / (8 * dy)
    return np.hypot(east, north), np.degrees(np.arctan2(-east, -north)) % 360


def slope_fit(dh, tangent, cells, key):
    rows = []
    for low, high in itertools.pairwise(SLOPE_EDGES):
        chosen = cells & (tangent >= low) & (tangent < high) & ~np.isnan(dh)
        if chosen.sum() >= 100:
            rows.append((tangent[chosen].mean(), statistics(dh[chosen])[key], chosen.sum()))
    if len(rows) < 2:
        return None, None
    x, y, n = np.array(rows).T
    return tuple(np.polyfit(x, y, 1, w=np.sqrt(n))[::-1])


def loss(z, dx, dy):
    z = z.astype(float)
    steps = {}
    for k in (1, 2, 4):
        e = np.concatenate([(a[k:-k] - (a[: -2 * k] + a[2 * k :]) / 2).ravel() for a in (z, z.T)])
        steps[k] = (np.isfinite(e).sum(), np.sqrt(np.nanmean(e**2)))
    rises = [(np.abs(a[2:] - a[:-2]) / (2 * s) + 0 * a[1:-1]).ravel() for a, s in ((z, dy), (z.T, dx))]
    bends = [(np.abs(2 * a[1:-1] - a[2:] - a[:-2]) / s).ravel() for a, s in ((z, dy), (z.T, dx))]
    return steps, np.nanmean(np.concatenate(rises)), np.nanmean(np.concatenate(bends))


def pair_differences(dh, lag):
    along, down = (dh[:, lag:] - dh[:, :-lag]).ravel(), (dh[lag:] - dh[:-lag]).ravel()
    return along[~np.isnan(along)], down[~np.isnan(down)]


def rsz(differences):
    return np.sqrt(np.mean(differences**2) / 2) if differences.size else None


def bilinear(z, columns, rows):
    """At positions whose cell centres are halves."""
    x, y = columns - 0.5, rows - 0.5
    x, y = (np.where(np.abs(v - np.round(v)) < 1e-6, np.round(v), v) for v in (x, y))
    total = np.zeros(np.shape(x))
    for r in (np.floor(y), np.floor(y) + 1):
        for c in (np.floor(x), np.floor(x) + 1):
            weight = (1 - np.abs(y - r)) * (1 - np.abs(x - c))
            inside = (r >= 0) & (r < z.shape[0]) & (c >= 0) & (c < z.shape[1])
            value = np.where(
                inside, z[r.clip(0, z.shape[0] - 1).astype(int), c.clip(0, z.shape[1] - 1).astype(int)], np.nan
            )
            total += np.where(weight > 0, weight * value, 0)
    return total
