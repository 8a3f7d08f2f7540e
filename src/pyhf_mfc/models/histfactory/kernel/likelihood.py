"""-ln L of eight toys at ``scratch.point``, with the derivatives that a Newton step needs."""

from pyhf_mfc.models.compiling import inner
from pyhf_mfc.models.histfactory.kernel.flatten import CODE0, CODE2, Flat
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    exp,
    log,
    maximum,
    minimum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.scratch import BASIS_SIZE, Scratch

# Counts below this are placeholders for zero; their logarithm adds nothing.
NO_EVENTS = 1e-6
_NO_RATE = 1e-200
_STARVED_SLOPE = 1e9
# An empty bin has no curvature; with this much, the Newton step stays finite.
LEAST_WEIGHT = 1e-6
# What `basis` holds for an interpolated parameter
_INSIDE, _INNER, _ODD, _EVEN, _EVEN_SLOPE, _EVEN_BEND, _EVEN_SUM = range(BASIS_SIZE)


@inner
def slot(n_bins: int, n_shared: int, bin_index: int, param: int) -> int:
    """Where d(rate of the bin) / d(parameter) stands in the Jacobian."""
    return (bin_index if param < n_shared else n_bins) * n_shared + param


@inner
def _fill_basis(m: Flat, w: Scratch) -> None:
    for index in range(m.n_interpolated):
        j = m.interpolated[index]
        alpha = w.point[j]
        sign = where(alpha > 0.0, 1.0, -1.0)
        square, inside = alpha * alpha, abs(alpha) <= 1.0
        odd, even, even_slope, even_bend = alpha, abs(alpha), sign, splat(0.0)
        if m.shift_code == CODE2:
            above, cut = alpha > 0.0, m.code2_intercepts
            odd = where(inside, alpha, alpha + where(above, cut[0], cut[2]))
            even = where(inside, square, 2.0 * even + where(above, cut[1], cut[3]))
            even_slope = 2.0 * where(inside, alpha, sign)
            even_bend = where(inside, 2.0, 0.0)
        elif m.shift_code != CODE0:
            even = where(inside, square * (1.875 + square * (-1.25 + square * 0.375)), even)
            even_slope = where(inside, alpha * (3.75 + square * (-5.0 + square * 2.25)), sign)
            even_bend = where(inside, 3.75 + square * (-15.0 + square * 11.25), 0.0)
        at = j * BASIS_SIZE
        w.basis[at + _INSIDE] = where(abs(alpha) < m.norm_reach, 1.0, 0.0)
        w.basis[at + _INNER] = alpha * w.basis[at + _INSIDE]
        w.basis[at + _ODD] = odd
        w.basis[at + _EVEN] = even
        w.basis[at + _EVEN_SLOPE] = even_slope
        w.basis[at + _EVEN_BEND] = even_bend
        w.basis[at + _EVEN_SUM] = w.even_force[j] = splat(0.0)


@inner
def fill_rates(m: Flat, w: Scratch) -> None:
    """Compute the rate of each bin and its Jacobian."""
    _fill_basis(m, w)
    n_bins, n_shared = m.n_bins, m.n_shared
    for k in range(n_bins * n_shared + m.n_params):
        w.jacobian[k] = splat(0.0)
    for b in range(n_bins):
        w.rate[b] = splat(m.bin_offset[b])

    for group in range(m.n_groups):
        first, last = m.norm_start[group], m.norm_start[group + 1]
        norm, exponent = splat(1.0), splat(0.0)
        for e in range(first, last):
            j, c, at = m.norm_param[e], m.norm_terms, 8 * e
            alpha, x = w.point[j], w.basis[j * BASIS_SIZE + _INNER]
            inside = w.basis[j * BASIS_SIZE + _INSIDE] > 0.0
            # Horner's scheme for the polynomial, its derivative and half its second derivative
            value = c[at + 5] * x + c[at + 4]
            slope = c[at + 5] * x + value
            bend = splat(c[at + 5])
            value = value * x + c[at + 3]
            for power in range(2, -2, -1):
                bend = bend * x + slope
                slope = slope * x + value
                value = value * x + (c[at + power] if power >= 0 else 1.0)
            inverse, rise = 1.0 / value, where(alpha > 0.0, c[at + 6], c[at + 7])
            norm *= value
            exponent += rise * (alpha - x)
            w.norm_slope[e - first] = where(inside, slope * inverse, rise)
            w.norm_bend[e] = where(inside, 2.0 * bend * inverse, rise * rise)
        if last > first:
            norm *= exp(exponent)

        for row in range(m.row_start[group], m.row_start[group + 1]):
            b = m.row_bin[row]
            shifts = range(m.shift_start[row], m.shift_start[row + 1])
            factors = range(m.factor_start[row], m.factor_start[row + 1])
            odd, even, scale = splat(m.nominal[row]), splat(0.0), norm
            for e in shifts:
                at = m.shift_param[e] * BASIS_SIZE
                odd += m.shift_odd[e] * w.basis[at + _ODD]
                even += m.shift_even[e] * w.basis[at + _EVEN]
            for e in factors:
                scale *= w.point[m.factor_param[e]]
            rate = (odd + even) * scale
            w.rate[b] += maximum(rate, m.sample_floor)
            unclipped = where(rate >= m.sample_floor, 1.0, 0.0)
            rate, scale = rate * unclipped, scale * unclipped
            w.row_rate[row], w.row_scale[row] = rate, scale

            for e in range(first, last):
                at = slot(n_bins, n_shared, b, m.norm_param[e])
                w.jacobian[at] += rate * w.norm_slope[e - first]
            for e in shifts:
                j = m.shift_param[e]
                even_slope = w.basis[j * BASIS_SIZE + _EVEN_SLOPE]
                slope = m.shift_odd[e] + m.shift_even[e] * even_slope
                w.jacobian[slot(n_bins, n_shared, b, j)] += scale * slope
            for e in factors:
                # A factor may be 0, so the others are multiplied, not this one divided out.
                others = (odd + even) * norm * unclipped
                for other in factors:
                    if other != e:
                        others *= w.point[m.factor_param[other]]
                w.jacobian[slot(n_bins, n_shared, b, m.factor_param[e])] += others


@inner
def _poisson_terms(m: Flat, w: Scratch) -> tuple[Lanes, Mask]:
    total, impossible = splat(0.0), splat(0.0) > 0.0
    floor = max(m.bin_floor, 0.0)
    # With pyhf's clipping the rate may go below the floor, to no gain; without, it may not.
    largest_multiplier = 1.0 if m.bin_floor >= 0.0 else 1e300
    for b in range(m.n_bins):
        counts, raw = w.counts[b], w.rate[b]
        empty = counts < NO_EVENTS

        # A deviance keeps its precision at large counts, where n ln(rate) - rate loses it.
        rate = maximum(raw, m.bin_floor) if m.bin_floor > 0.0 else raw
        ratio = maximum(rate, _NO_RATE) / maximum(counts, NO_EVENTS)
        value = counts * (ratio - 1.0 - log(ratio))
        inverse = 1.0 / ratio
        active = rate <= raw
        residual = where(active, 1.0 - inverse, 0.0)
        weight = where(active, inverse * inverse / maximum(counts, NO_EVENTS), 0.0)

        # Events without a rate: a steep slope leads the fit back to where they are possible.
        starved = ~empty & (rate <= _NO_RATE)
        value = where(starved, value - _STARVED_SLOPE * counts * rate, value)
        residual = where(starved, -_STARVED_SLOPE * counts, residual)
        weight = where(starved, _STARVED_SLOPE * counts / (0.1 * counts - rate), weight)
        impossible |= starved

        # An empty bin pulls its rate down. An augmented Lagrangian holds it at the floor.
        stiffness, old = m.stiffness[b], w.multiplier[b]
        wanted = where(empty, old - stiffness * (raw - floor), 0.0)
        new = minimum(maximum(wanted, 0.0), largest_multiplier)
        held = raw - new * (raw - floor) - (new - old) * (new - old) * (0.5 / stiffness)
        total += where(empty, held, value)
        w.residual[b] = where(empty, 1.0 - new, residual)
        weight = where(empty, where((wanted > 0.0) & (wanted <= new), stiffness, 0.0), weight)
        w.weight[b] = maximum(weight, LEAST_WEIGHT / (1.0 + abs(raw)))
    return total, impossible


@inner
def _constraint_terms(m: Flat, w: Scratch) -> Lanes:
    total = splat(0.0)
    for j in range(m.n_free):
        x, aux = w.point[j], w.aux[j]
        if m.tau[j] > 0.0:
            empty, x = aux < _NO_RATE, maximum(x, 1e-100)
            expected, inverse = m.tau[j] * x, 1.0 / x
            ratio = expected / where(empty, 1.0, aux)
            total += where(empty, expected, aux * (ratio - 1.0 - log(ratio)))
            w.pull[j] = m.tau[j] - aux * inverse
            w.curvature[j] = aux * inverse * inverse
        else:
            w.pull[j] = (x - aux) * m.precision[j]
            total += 0.5 * (x - aux) * w.pull[j]
            w.curvature[j] = splat(m.precision[j])
    return total


@inner
def add_interpolation_curvature(m: Flat, w: Scratch) -> None:
    """Add the rates' own second derivatives, which Gauss-Newton omits and converges slowly for.

    They are weighted by the residuals expected at the minimum: those at hand can be far off.
    """
    for group in range(m.n_groups):
        pressure = splat(0.0)
        for row in range(m.row_start[group], m.row_start[group + 1]):
            residual = w.dual[m.row_bin[row]]
            pressure += residual * w.row_rate[row]
            scale = residual * w.row_scale[row]
            for e in range(m.shift_start[row], m.shift_start[row + 1]):
                w.basis[m.shift_param[e] * BASIS_SIZE + _EVEN_SUM] += scale * m.shift_even[e]
        for e in range(m.norm_start[group], m.norm_start[group + 1]):
            w.curvature[m.norm_param[e]] += pressure * w.norm_bend[e]
            w.even_force[m.norm_param[e]] += pressure * m.norm_even[e]
    for index in range(m.n_interpolated):
        j = m.interpolated[index]
        w.even_force[j] += w.basis[j * BASIS_SIZE + _EVEN_SUM]
        bend = w.basis[j * BASIS_SIZE + _EVEN_SUM] * w.basis[j * BASIS_SIZE + _EVEN_BEND]
        w.curvature[j] = maximum(w.curvature[j] + bend, 0.1 * m.precision[j])


@inner
def evaluate(m: Flat, w: Scratch) -> tuple[Lanes, Mask]:
    """Return -ln L relative to a perfect fit, and where the data are in truth impossible."""
    fill_rates(m, w)
    value, impossible = _poisson_terms(m, w)
    return value + _constraint_terms(m, w), impossible


@inner
def fill_gradient(m: Flat, w: Scratch) -> None:
    """Put d(-ln L) / d(parameter) in ``scratch.gradient``."""
    for j in range(m.n_shared):
        total = w.pull[j]
        for b in range(m.n_bins):
            total += w.residual[b] * w.jacobian[b * m.n_shared + j]
        w.gradient[j] = total
    for j in range(m.n_shared, m.n_free):
        local = w.jacobian[m.n_bins * m.n_shared + j]
        w.gradient[j] = w.pull[j] + w.residual[m.local_bin[j]] * local
