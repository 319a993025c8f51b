"""Plain compiled loops of each detector's arithmetic at its defaults: the limit to measure against.

They run in float64 on all cores, each on its own strip of streams, and check nothing: no missing values,
no refused input, no origin. Each fills `drift`, shaped like `data` (time, streams), and `warning` if the detector has
that zone, as `run` does.
"""

import math

import numba
import numpy as np

compiled = numba.njit(parallel=True, error_model="numpy")
STRIP = 1250


@numba.njit
def strip(part, streams):
    return part * STRIP, min((part + 1) * STRIP, streams)


@compiled
def page_hinkley(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, means, ups, downs = np.zeros((4, last - first))
        lows, highs = np.full(last - first, np.inf), np.full(last - first, -np.inf)
        for t in range(len(data)):
            row, out = data[t, first:last], drift[t, first:last]
            for s in range(last - first):
                n = ns[s] + 1
                mean = means[s] + (row[s] - means[s]) / n
                up, down = 0.9999 * ups[s] + row[s] - mean - 0.005, 0.9999 * downs[s] + row[s] - mean + 0.005
                low, high = min(lows[s], up), max(highs[s], down)
                out[s] = alarm = (n >= 30) & (max(up - low, high - down) > 50)
                ns[s], means[s] = 0.0 if alarm else n, 0.0 if alarm else mean
                ups[s], downs[s] = 0.0 if alarm else up, 0.0 if alarm else down
                lows[s], highs[s] = np.inf if alarm else low, -np.inf if alarm else high


@compiled
def cusum(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, means, ups, downs = np.zeros((4, last - first))
        for t in range(len(data)):
            row, out = data[t, first:last], drift[t, first:last]
            for s in range(last - first):
                learning = ns[s] < 50
                mean = means[s] + (row[s] - means[s]) / (ns[s] + 1) if learning else means[s]
                up = 0.0 if learning else max(ups[s] + row[s] - mean - 0.5, 0.0)
                down = 0.0 if learning else max(downs[s] - row[s] + mean - 0.5, 0.0)
                out[s] = alarm = max(up, down) > 20
                ns[s], means[s] = 0.0 if alarm else ns[s] + learning, mean
                ups[s], downs[s] = up, down


@compiled
def ddm(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, errors, deviations = np.zeros((3, last - first))
        rates = np.full(last - first, np.inf)
        for t in range(len(data)):
            row, out, warned = data[t, first:last], drift[t, first:last], warning[t, first:last]
            for s in range(last - first):
                n, wrong = ns[s] + 1, errors[s] + row[s]
                p = wrong / n
                deviation = math.sqrt(p * (1 - p) / n)
                best = (n > 30) & (p + deviation <= rates[s] + deviations[s])
                p_min, s_min = p if best else rates[s], deviation if best else deviations[s]
                out[s] = alarm = p + deviation > p_min + 3 * s_min
                warned[s] = (p + deviation > p_min + 2 * s_min) & (not alarm)
                ns[s], errors[s] = 0.0 if alarm else n, 0.0 if alarm else wrong
                rates[s], deviations[s] = np.inf if alarm else p_min, s_min


@compiled
def eddm(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, gaps, counts, means, sums, bests = np.zeros((6, last - first))
        for t in range(len(data)):
            row, out, warned = data[t, first:last], drift[t, first:last], warning[t, first:last]
            for s in range(last - first):
                ns[s] += 1
                gaps[s] += 1
                if row[s] == 1:
                    counts[s] += 1
                    deviation = gaps[s] - means[s]
                    means[s] += deviation / counts[s]
                    sums[s] += deviation * (gaps[s] - means[s])
                    gaps[s] = 0
                    reach = means[s] + 2 * math.sqrt(sums[s] / max(counts[s] - 1, 1.0))
                    if ns[s] > 30:
                        bests[s] = max(reach, bests[s])
                    warned[s] = counts[s] > 30 and 0.9 * bests[s] <= reach < 0.95 * bests[s]
                    if counts[s] > 30 and reach < 0.9 * bests[s]:
                        out[s] = True
                        ns[s] = counts[s] = means[s] = sums[s] = bests[s] = 0


@compiled
def fhddm(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, ones, bests = np.zeros((3, last - first))
        for t in range(len(data)):
            row, leaving, out = data[t, first:last], data[max(t - 100, 0), first:last], drift[t, first:last]
            for s in range(last - first):
                n = ns[s] + 1
                count = ones[s] + row[s] - (leaving[s] if n > 100 else 0.0)
                best = max(bests[s], count) if n >= 100 else 0.0
                out[s] = alarm = best - count > math.sqrt(50 * math.log(1e6))
                ns[s], ones[s], bests[s] = (
                    0.0 if alarm else n,
                    0.0 if alarm else count,
                    0.0 if alarm else best,
                )


@compiled
def hddm_a(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        ns, errors, cut_ns, cut_means = np.zeros((4, last - first))
        bounds = np.full(last - first, np.inf)
        for t in range(len(data)):
            row, out, warned = data[t, first:last], drift[t, first:last], warning[t, first:last]
            for s in range(last - first):
                n, wrong = ns[s] + 1, errors[s] + row[s]
                mean = wrong / n
                bound = mean + math.sqrt(math.log(1000) / (2 * n))
                moved = bound <= bounds[s]
                cut_n, cut_mean = n if moved else cut_ns[s], mean if moved else cut_means[s]
                score = 2 * max(mean - cut_mean, 0.0) ** 2 * cut_n * n
                out[s] = alarm = score > math.log(2000) * (n - cut_n)
                warned[s] = (score > math.log(400) * (n - cut_n)) & (not alarm)
                ns[s], errors[s], cut_ns[s], cut_means[s] = (
                    0.0 if alarm else n,
                    0.0 if alarm else wrong,
                    cut_n,
                    cut_mean,
                )
                bounds[s] = np.inf if alarm else min(bound, bounds[s])


@numba.njit
def weighted(mean, squares, x):
    return x if squares == 0 else 0.05 * x + 0.95 * mean, 0.05**2 + 0.95**2 * (
        1.0 if squares == 0 else squares
    )


@compiled
def hddm_w(data, drift, warning):
    for part in numba.prange(-(-data.shape[1] // STRIP)):
        first, last = strip(part, data.shape[1])
        means, sums, befores, before_sums, afters, after_sums = np.zeros((6, last - first))
        bounds = np.full(last - first, np.inf)
        for t in range(len(data)):
            row, out, warned = data[t, first:last], drift[t, first:last], warning[t, first:last]
            for s in range(last - first):
                mean, squares = weighted(means[s], sums[s], row[s])
                after, later = weighted(afters[s], after_sums[s], row[s])
                bound = mean + math.sqrt(squares * math.log(1000) / 2)
                moved = bound < bounds[s]
                rise = max(after - befores[s], 0.0)
                out[s] = alarm = (not moved) & (2 * rise**2 > math.log(1000) * (before_sums[s] + later))
                warned[s] = (not (moved | alarm)) & (2 * rise**2 > math.log(200) * (before_sums[s] + later))
                befores[s], before_sums[s] = (
                    mean if moved else befores[s],
                    squares if moved else before_sums[s],
                )
                afters[s], after_sums[s] = after, 0.0 if moved else later
                means[s], sums[s], bounds[s] = (
                    mean,
                    0.0 if alarm else squares,
                    np.inf if alarm else min(bound, bounds[s]),
                )


@compiled
def adwin(data, drift, warning):
    for s in numba.prange(data.shape[1]):
        sums, squares, width = np.zeros(len(data) + 1), 0.0, 0
        for t in range(len(data)):
            sums[width + 1] = sums[width] + data[t, s]
            squares, width = squares + data[t, s] ** 2, width + 1
            if width % 32 == 0:
                variance, d = (
                    squares / width - (sums[width] / width) ** 2,
                    math.log(2 * math.log(width) / 0.002),
                )
                level, made = 0, width
                while made > 0:
                    above = max((made - 4) // 2, 0)
                    for number in range(2 * above + 1, made + 1):
                        n0 = number << level
                        if 5 <= n0 <= width - 5:
                            m = 1 / (n0 - 4) + 1 / (width - n0 - 4)
                            gap = abs(sums[n0] / n0 - (sums[width] - sums[n0]) / (width - n0))
                            drift[t, s] |= gap > math.sqrt(2 * m * variance * d) + 2 / 3 * d * m
                    level, made = level + 1, above
                if drift[t, s]:
                    squares, width = 0.0, 0


@compiled
def kswin(data, drift, warning):
    for s in numba.prange(data.shape[1]):
        column, places, drawn, filled = data[:, s].copy(), np.arange(70), np.empty(30), 0
        for t in range(len(data)):
            filled += 1
            if filled >= 100:
                for i in range(30):
                    j = i + int(np.random.random() * (70 - i))
                    places[i], places[j] = places[j], places[i]
                    drawn[i] = column[t - 99 + places[i]]
                recent, gap = column[t - 29 : t + 1], 0
                for v in recent:
                    lead = lag = 0
                    for i in range(30):
                        lead += np.int64(recent[i] <= v) - np.int64(drawn[i] <= v)
                        lag += np.int64(drawn[i] < v) - np.int64(recent[i] < v)
                    gap = max(gap, lead, lag)
                if gap >= 14:
                    drift[t, s], filled = True, 0
