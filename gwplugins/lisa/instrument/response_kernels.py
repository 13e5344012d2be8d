"""Compiled responses: the slowly varying envelope of a signal in time, and its Fourier coefficients.

A signal in one channel is Re[s(t) exp(2 pi i f_c (t - start))], where the carrier f_c is a whole number of bins
near the source's frequency. The envelope s varies over weeks, so a few dozen samples a year determine it.
"""

import math

import numpy as np

from gwplugins.core.runtime.compiled import kernel
from gwplugins.lisa.instrument.constants import ARM_TIME, ORBIT_TIME, YEAR

LOW_FREQUENCY, TDI1, TDI2 = 0, 1, 2
OVERHANG = 3
"""The samples taken beyond each end of the observation, for the end corrections."""

# Envelopes are computed in tiles of fixed size, since constant strides let the compiler vectorize the loop.
TILE = 8
_ROOT3 = math.sqrt(3.0)
_EIGHTH = (1 - 1j) / math.sqrt(2.0)
_SINC = tuple((-1.0) ** n / math.factorial(2 * n + 1) for n in range(9, -1, -1))
_COSINE = tuple((-1.0) ** n / math.factorial(2 * n) for n in range(9, -1, -1))

_inline = kernel(inline="always", fastmath=True, error_model="numpy")
_compiled = kernel(fastmath=True, error_model="numpy")
_separate = kernel(calls_fast=True, error_model="numpy")  # Typed once, and not again in every caller.


@_inline
def _series(c: tuple[float, ...], y: float) -> float:
    high = (((c[0] * y + c[1]) * y + c[2]) * y + c[3]) * y + c[4]
    return ((((high * y + c[5]) * y + c[6]) * y + c[7]) * y + c[8]) * y + c[9]


@_inline
def turn(cycles: float) -> complex:
    """exp(2 pi i cycles) to 1e-14, by polynomials, because calls to the C library cannot be vectorized."""
    half = math.pi * (cycles - np.floor(cycles + 0.5))
    sine, cosine = half * _series(_SINC, half * half), _series(_COSINE, half * half)
    return complex(cosine * cosine - sine * sine, 2.0 * sine * cosine)


@_inline
def _times(factor: float, z: complex) -> complex:
    return complex(factor * z.real, factor * z.imag)


@_inline
def _store(tile: np.ndarray, row: int, j: int, z: complex) -> None:
    tile[2 * row * TILE + j] = z.real
    tile[(2 * row + 1) * TILE + j] = z.imag


@_compiled
def _low_frequency_tile(
    tile: np.ndarray, first: float, step: float, cycles: float, rate: float, source: np.ndarray, sky: tuple
) -> None:
    """Channels I and II: Cornish and Crowder (2005), eqs. 18 to 21; Rubbo, Cornish and Poujade (2004)."""
    frequency, drift, lead = source[0], source[1], sky[4]
    cos_theta, sin_theta, sin_phi, cos_phi, _ = sky
    back = complex(cos_phi, -sin_phi)
    for j in range(TILE):
        time = first + j * step
        orbit = turn(time / YEAR + lead)
        relative = orbit * back
        delay = ORBIT_TIME * sin_theta * relative.real
        wave = turn(cycles + j * rate + frequency * delay + 0.5 * drift * (time + delay) ** 2)
        # Channel II is channel I with each harmonic turned by a right angle, so one complex sum holds both.
        second = orbit * orbit
        fourth, third = second * relative * relative, second * relative
        steady, single = (back * back).conjugate(), orbit * back.conjugate()
        plus = (
            _times(-36.0 * sin_theta**2, second)
            - _times(2.0 + 2.0 * cos_theta**2, fourth + _times(9.0, steady))
            - _times(8.0 * _ROOT3 * sin_theta * cos_theta, third - _times(3.0, single))
        )
        cross = _times(_ROOT3 * cos_theta, _times(9.0, steady) - fourth) - _times(
            6.0 * sin_theta, third + _times(3.0, single)
        )
        one = complex(_ROOT3 / 64.0 * plus.imag, cross.real / 16.0)
        two = complex(-_ROOT3 / 64.0 * plus.real, cross.imag / 16.0)
        _store(tile, 0, j, one * wave)
        _store(tile, 1, j, two * wave)
        _store(tile, 3, j, one.conjugate() * wave)
        _store(tile, 4, j, two.conjugate() * wave)


@_inline
def _project(orbit: complex, cos_b: float, sin_b: float, sky: tuple) -> tuple[float, complex]:
    """A spacecraft's offset from the centre, in arms: along the wave's path, and across it."""
    sin_lat, cos_lat, sin_lon, cos_lon, _ = sky
    c, s = orbit.real, orbit.imag
    x = (s * c * sin_b - (1.0 + s * s) * cos_b) * (0.5 / _ROOT3)
    y = (s * c * cos_b - (1.0 + c * c) * sin_b) * (0.5 / _ROOT3)
    z = -0.5 * (c * cos_b + s * sin_b)
    radial = x * cos_lon + y * sin_lon
    return -cos_lat * radial - sin_lat * z, complex(x * sin_lon - y * cos_lon, sin_lat * radial - cos_lat * z)


@_inline
def _round_trips(x: float, along: float, lag: complex, wave: complex) -> tuple[complex, complex]:
    """One arm's response to light sent out and back, from its first end and from its second."""
    towards = _series(_SINC, (0.5 * x * (1.0 + along)) ** 2)
    away = _series(_SINC, (0.5 * x * (1.0 - along)) ** 2)
    return (
        wave * complex(towards + away * lag.real, away * lag.imag),
        wave * complex(away + towards * lag.real, towards * lag.imag),
    )


@_inline
def _store_channels(tile: np.ndarray, row: int, j: int, x: complex, y: complex, z: complex) -> None:
    _store(tile, row, j, _times(1.0 / math.sqrt(2.0), z - x))
    _store(tile, row + 1, j, _times(1.0 / math.sqrt(6.0), x - y - y + z))
    _store(tile, row + 2, j, _times(1.0 / _ROOT3, x + y + z))


@_compiled
def _tdi_tile(
    tile: np.ndarray, first: float, step: float, cycles: float, rate: float, source: np.ndarray, sky: tuple
) -> None:
    """First-generation A, E and T of a rigid, equal-arm constellation (Cornish and Littenberg 2007)."""
    frequency, drift, lead = source[0], source[1], sky[4]
    for j in range(TILE):
        time = first + j * step
        orbit = turn(time / YEAR + lead)
        delay = ORBIT_TIME * sky[1] * (orbit.real * sky[3] + orbit.imag * sky[2])
        arm_cycles = (frequency + drift * (time + delay)) * ARM_TIME
        x = 2.0 * math.pi * arm_cycles
        lag = turn(-arm_cycles)
        k1, m1 = _project(orbit, 1.0, 0.0, sky)
        k2, m2 = _project(orbit, -0.5, 0.5 * _ROOT3, sky)
        k3, m3 = -k1 - k2, -m1 - m2
        # The wave's phase when light passes the middle of each arm, delayed by one more arm.
        middle = cycles + j * rate + frequency * delay + 0.5 * drift * (time + delay) ** 2 - 1.5 * arm_cycles
        size = -2.0 * x * lag.imag
        w12, w21 = _round_trips(x, k2 - k1, lag, _times(size, turn(middle + 0.5 * arm_cycles * k3)))
        w23, w32 = _round_trips(x, k3 - k2, lag, _times(size, turn(middle + 0.5 * arm_cycles * k1)))
        w31, w13 = _round_trips(x, k1 - k3, lag, _times(size, turn(middle + 0.5 * arm_cycles * k2)))
        p12, p23, p31 = (m2 - m1) * (m2 - m1), (m3 - m2) * (m3 - m2), (m1 - m3) * (m1 - m3)
        _store_channels(tile, 0, j, w12 * p12 - w13 * p31, w23 * p23 - w21 * p12, w31 * p31 - w32 * p23)
        p12, p23, p31 = p12.conjugate(), p23.conjugate(), p31.conjugate()
        _store_channels(tile, 3, j, w12 * p12 - w13 * p31, w23 * p23 - w21 * p12, w31 * p31 - w32 * p23)


@_inline
def _load(tile: np.ndarray, row: int, j: int) -> complex:
    return complex(tile[np.uint64(2 * row * TILE + j)], tile[np.uint64((2 * row + 1) * TILE + j)])


@_separate
def _link_tile(
    out: np.ndarray,
    first: float,
    step: float,
    cycles: float,
    rate: float,
    source: np.ndarray,
    sky: tuple,
    table: np.ndarray,
) -> None:
    """For each link of a tabulated orbit, three rows: its response to each polarization, and its delay.

    With x = 2 pi f L, the response is i x sinc(x (1 - k.n) / 2) (u.n -/+ i v.n)^2 times the wave at the middle of
    the light's path. A delay by L multiplies a signal by exp(-i x), at the Doppler-shifted frequency.
    """
    frequency, drift = source[0], source[1]
    sin_lat, cos_lat, sin_lon, cos_lon, _ = sky
    kx, ky, kz = -cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat
    speed = table[42 * TILE :]
    for link in range(6):
        rows, target = table[7 * link * TILE :], out[6 * link * TILE :]
        for j in range(TILE):
            nx, ny, nz, length = (
                rows[3 * TILE + j],
                rows[4 * TILE + j],
                rows[5 * TILE + j],
                rows[6 * TILE + j],
            )
            delay = -0.5 * length - (kx * rows[j] + ky * rows[TILE + j] + kz * rows[2 * TILE + j])
            time = first + j * step + delay
            x = 2.0 * math.pi * (frequency + drift * time) * length
            size = x * _series(_SINC, (0.5 * x * (1.0 - kx * nx - ky * ny - kz * nz)) ** 2)
            wave = _times(size, turn(cycles + j * rate + frequency * delay + 0.5 * drift * time**2 + 0.25))
            across = complex(
                nx * sin_lon - ny * cos_lon, sin_lat * (nx * cos_lon + ny * sin_lon) - cos_lat * nz
            )
            doppler = 1.0 - kx * speed[j] - ky * speed[TILE + j] - kz * speed[2 * TILE + j]
            _store(target, 0, j, wave * (across * across))
            _store(target, 1, j, wave * (across * across).conjugate())
            _store(target, 2, j, turn(-x * doppler * (0.5 / math.pi)))


@_separate
def _michelson_tile(tile: np.ndarray, links: np.ndarray, second: bool) -> None:
    """A, E and T from the rows of `_link_tile`. For X, with the round trips a = y12 + D12 y21 and b = y13 + D13 y31,

    X1 = (1 - D12 D21) b - (1 - D13 D31) a,    X2 = (1 - D12 D21 D13 D31) X1.
    """
    for side in range(2):
        for craft in range(3):
            ahead, back = 3 * craft, 9 + 3 * ((craft + 1) % 3)
            behind, forth = 9 + 3 * craft, 3 * ((craft + 2) % 3)
            for j in range(TILE):
                one, other = _load(links, ahead + 2, j), _load(links, behind + 2, j)
                a = _load(links, ahead + side, j) + one * _load(links, back + side, j)
                b = _load(links, behind + side, j) + other * _load(links, forth + side, j)
                one, other = one * _load(links, back + 2, j), other * _load(links, forth + 2, j)
                value = (1.0 - one) * b - (1.0 - other) * a
                _store(tile, 3 * side + craft, j, value * (1.0 - one * other) if second else value)
        for j in range(TILE):
            row = 3 * side
            _store_channels(
                tile, row, j, _load(tile, row, j), _load(tile, row + 1, j), _load(tile, row + 2, j)
            )


@_compiled
def envelopes(
    kind: int,
    source: np.ndarray,
    mix: np.ndarray,
    start: float,
    duration: float,
    carrier: int,
    orbit: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sample envelopes at ``start + (j - OVERHANG) * duration / points``, for j below ``points + 8``.

    ``source`` holds the intrinsic parameters, and each row of ``mix`` a pair of circular amplitudes.
    ``orbit`` is that of `Response.geometry`. ``out`` has the shape (rows of mix, channels, points + 8), with
    points a multiple of 8.
    """
    step = duration / (out.shape[2] - TILE)
    is_rigid = orbit.shape[1] == 2
    # A rigid orbit that is turned about the pole is the usual one at another time, with the sky turned back.
    lead, longitude = (orbit[0, 0], source[3] - orbit[0, 1]) if is_rigid else (0.0, source[3])
    sky = (math.sin(source[2]), math.cos(source[2]), math.sin(longitude), math.cos(longitude), lead)
    rate = (source[0] - carrier / duration) * step
    tile, earlier = np.empty(12 * TILE), np.empty((12 if is_rigid else 36) * TILE)
    for block in range(0, out.shape[2], TILE):
        first = start + (block - OVERHANG) * step
        cycles = source[0] * start + (block - OVERHANG) * rate
        if kind == LOW_FREQUENCY:
            _low_frequency_tile(tile, first, step, cycles, rate, source, sky)
        elif is_rigid:
            _tdi_tile(tile, first, step, cycles, rate, source, sky)
        else:
            _link_tile(earlier, first, step, cycles, rate, source, sky, orbit[block // TILE])
            _michelson_tile(tile, earlier, kind == TDI2)
        if kind == TDI2 and is_rigid:
            lag = 4.0 * ARM_TIME
            _tdi_tile(earlier, first - lag, step, cycles - source[0] * lag, rate, source, sky)
            for j in range(12 * TILE):
                tile[j] -= earlier[j]
        for row in range(out.shape[0]):
            right, left = mix[row, 0], mix[row, 1]
            is_pure = row < 2 and right == 1 - row and left == row  # Then no products are needed.
            for channel in range(out.shape[1]):
                target = out[row, channel, block:]
                if is_pure:
                    for j in range(TILE):
                        target[j] = _load(tile, 3 * row + channel, j)
                else:
                    for j in range(TILE):
                        target[j] = right * _load(tile, channel, j) + left * _load(tile, 3 + channel, j)


@_inline
def _over_i(z: complex) -> complex:
    return complex(z.imag, -z.real)


@_inline
def _four_points(a: complex, b: complex, c: complex, d: complex) -> tuple[complex, complex, complex, complex]:
    """The Fourier transform of four values, in bit-reversed order."""
    return (a + c) + (b + d), (a + c) - (b + d), (a - c) + _over_i(b - d), (a - c) - _over_i(b - d)


@_compiled
def _transform(z: np.ndarray, twiddles: np.ndarray) -> None:
    """A radix-2 Fourier transform in place, which leaves its output in bit-reversed order."""
    size = np.uint64(z.size)
    half, offset = size >> np.uint64(1), np.uint64(0)
    while half >= 8:
        for block in range(np.uint64(0), size, half + half):
            for j in range(half):
                low = np.uint64(block) + j
                a, b = z[low], z[low + half]
                z[low], z[low + half] = a + b, (a - b) * twiddles[offset + j]
        offset += half
        half >>= np.uint64(1)
    # The last three stages are too short for vectors, and their twiddle factors are eighth roots of one.
    for k in range(z.size // 8):
        a, b, c, d = z[8 * k], z[8 * k + 1], z[8 * k + 2], z[8 * k + 3]
        e, f, g, h = z[8 * k + 4], z[8 * k + 5], z[8 * k + 6], z[8 * k + 7]
        z[8 * k], z[8 * k + 1], z[8 * k + 2], z[8 * k + 3] = _four_points(a + e, b + f, c + g, d + h)
        z[8 * k + 4], z[8 * k + 5], z[8 * k + 6], z[8 * k + 7] = _four_points(
            a - e, (b - f) * _EIGHTH, _over_i(c - g), _over_i(d - h) * _EIGHTH
        )


@_compiled
def spectra(
    kind: int,
    source: np.ndarray,
    mix: np.ndarray,
    start: float,
    duration: float,
    carrier: int,
    orbit: np.ndarray,
    twiddles: np.ndarray,
    order: np.ndarray,
    corrections: np.ndarray,
    weights: np.ndarray,
    first_bin: int,
    low: int,
    high: int,
    out: np.ndarray,
) -> None:
    """Write weighted Fourier transforms for the columns ``low:high`` of ``weights`` to ``out[..., :high - low]``.

    Column 0 of ``weights`` is bin ``first_bin``. The three tables are those of `response.transform_tables`.
    """
    points, count = order.size, high - low
    samples = np.empty((mix.shape[0], weights.shape[0], points + TILE), dtype=np.complex128)
    envelopes(kind, source, mix, start, duration, carrier, orbit, samples)
    lowest = first_bin + low - carrier
    column = lowest + corrections.shape[1] // 2
    scale = 0.5 * duration / points
    for row in range(mix.shape[0]):
        for channel in range(weights.shape[0]):
            s, target, weight = samples[row, channel], out[row, channel], weights[channel, low:high]
            d0 = s[points + 3] - s[3]
            after1, after2, after3 = s[points + 4] - s[4], s[points + 5] - s[5], s[points + 6] - s[6]
            before1, before2, before3 = s[points + 2] - s[2], s[points + 1] - s[1], s[points] - s[0]
            even0, even1 = -1j * d0, -1j * (after1 + before1)
            even2, even3 = -1j * (after2 + before2), -1j * (after3 + before3)
            odd1, odd2, odd3 = before1 - after1, before2 - after2, before3 - after3
            for k in range(count):
                i = np.uint64(column + k)
                correction = (
                    _times(corrections[0, i], even0)
                    + _times(corrections[1, i], even1)
                    + _times(corrections[2, i], even2)
                    + _times(corrections[3, i], even3)
                    + _times(corrections[4, i], odd1)
                    + _times(corrections[5, i], odd2)
                    + _times(corrections[6, i], odd3)
                )
                target[k] = _times(scale * weight[k], correction)
            s[OVERHANG] += 0.5 * d0
            z = s[OVERHANG : OVERHANG + points]
            _transform(z, twiddles)
            for k in range(max(0, -points // 2 - lowest), min(count, points // 2 - lowest)):
                i = np.uint64(k)
                target[i] += _times(scale * weight[i], z[order[np.uint64((lowest + k) & (points - 1))]])


@_compiled
def tangents(
    kind: int, source: np.ndarray, mix: np.ndarray, arguments: tuple, out: np.ndarray, steps: np.ndarray
) -> None:
    """Write the derivatives of the one signal of ``mix`` to the eight rows of ``out``.

    ``arguments`` are those of `spectra` from ``start`` to ``high``. The rows are the four intrinsic parameters, then
    the real and imaginary parts of z_R and of z_L. The first four are forward differences over ``steps``, and zero
    where the step is.
    """
    low, high = arguments[-2:]
    spectra(kind, source, np.eye(2, dtype=np.complex128), *arguments, out[4:6])
    for channel in range(out.shape[1]):
        for k in range(high - low):
            left = out[5, channel, k]
            out[5, channel, k] = 1j * out[4, channel, k]
            out[6, channel, k], out[7, channel, k] = left, 1j * left
    for row in range(4):
        moved = source.copy()
        moved[row] += steps[row]
        if steps[row] == 0:
            out[row] = 0
            continue
        spectra(kind, moved, mix, *arguments, out[row : row + 1])
        inverse = 1.0 / (moved[row] - source[row])
        for channel in range(out.shape[1]):
            for k in range(high - low):
                signal = mix[0, 0] * out[4, channel, k] + mix[0, 1] * out[6, channel, k]
                out[row, channel, k] = _times(inverse, out[row, channel, k] - signal)
