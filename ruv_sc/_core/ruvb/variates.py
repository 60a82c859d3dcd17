"""Random numbers in bulk, for the sampler.

NumPy's generators make one number at a time, which is slow beside the rest. These have no branches and call no
library, so they compile to vector instructions: SplitMix64 (Steele et al. 2014) for the bits, Box-Muller for normals,
and Marsaglia and Tsang's (2000) rejection method for gammas. A stream is an array that holds one 64-bit counter.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ruv_sc._core.stages import Floats
from ruv_sc._runtime.jit import part

Stream: TypeAlias = NDArray[np.uint64]

# SplitMix64's published constants; its shifts of 30, 27 and 31 bits are in `_unit`.
_STEP, _MIX_1, _MIX_2 = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_FRACTION_BITS = 52  # of a float64
_ONE, _ROOT_HALF = (int(np.float64(x).view(np.int64)) for x in (1, math.sqrt(0.5)))
# Taylor series, highest power first, that are right to 1e-11 where they are used.
_ARTANH_TERMS, _SINE_TERMS = 7, 9
_ARTANH = np.array([1 / (2 * k + 1) for k in reversed(range(_ARTANH_TERMS))])
_SINE, _COSINE = (
    np.array([(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(_SINE_TERMS))]) for odd in (1, 0)
)


@part
def _unit(counter: np.uint64, offset: int) -> float:
    """Return a uniform number between 0 and 1, which never come up themselves."""
    z = counter + np.uint64(offset) * _STEP
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    fraction = np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(64 - _FRACTION_BITS))
    # These bits make a number from 1 to just under 2. Half of their spacing keeps the result off both ends.
    return np.int64(_ONE | fraction).view(np.float64) - (1 - 2.0**-53)


@part
def _log(x: float) -> float:
    """Return log x = e log 2 + 2 artanh s, where x = m 2ᵉ with m between √½ and √2, and s = (m − 1)/(m + 1)."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    mantissa = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    s, series = (mantissa - 1) / (mantissa + 1), 0.0
    for k in range(_ARTANH_TERMS):
        series = series * (s * s) + _ARTANH[k]
    return np.int32(exponent) * math.log(2) + 2 * s * series


@part
def _normal_pair(u: float, v: float) -> tuple[float, float]:
    """Return √(−2 log u) (cos θ, sin θ). θ covers half of the circle, and the radius's sign the other half."""
    radius, angle = math.copysign(math.sqrt(-2 * _log(u)), v - 0.5), math.pi * (abs(2 * v - 1) - 0.5)
    sine = cosine = 0.0
    for k in range(_SINE_TERMS):
        sine, cosine = sine * (angle * angle) + _SINE[k], cosine * (angle * angle) + _COSINE[k]
    return radius * cosine, radius * sine * angle


@part
def _gamma_or_negative(d: float, t: float, u: float) -> float:
    """Return d (1 + t)³ if log u < d (3 log(1 + t) − 3t + 3t²/2 − t³), and otherwise −1. t ~ N(0, 1/(9d))."""
    accepted = (t > -1) & (_log(u) < d * (3 * _log(abs(1 + t)) - t * (3 - t * (1.5 - t))))
    return d * (1 + t) * (1 + t) * (1 + t) if accepted else -1.0


@part
def uniform(stream: Stream) -> float:
    stream[0] += _STEP
    return _unit(stream[0] - _STEP, len(stream) - 1)  # a literal 0 would compile `_unit` a second time


@part
def fill_normal(out: Floats, stream: Stream) -> None:
    counter, half = stream[0], len(out) // 2
    rest = out[len(out) - half :]
    for j in range(half):
        out[j], rest[j] = _normal_pair(_unit(counter, 2 * j), _unit(counter, 2 * j + 1))
    stream[0] = counter + np.uint64(2 * half) * _STEP
    if len(out) % 2:
        out[half] = _normal_pair(uniform(stream), uniform(stream))[0]


@part
def fill_gamma(out: Floats, shape: float, stream: Stream) -> None:
    """Fill `out` with gammas of rate one. A shape under 1 is drawn as Gamma(shape + 1) times u^(1/shape)."""
    d = shape - 1 / 3 if shape >= 1 else shape + 2 / 3
    c = 1 / math.sqrt(9 * d)
    fill_normal(out, stream)
    counter = stream[0]
    for j in range(len(out)):
        out[j] = _gamma_or_negative(d, c * out[j], _unit(counter, j))
    stream[0] = counter + np.uint64(len(out)) * _STEP
    for j in range(len(out)):
        while out[j] < 0:
            out[j] = _gamma_or_negative(d, c * _normal_pair(uniform(stream), uniform(stream))[0], uniform(stream))
    if shape < 1:
        for j in range(len(out)):
            out[j] *= math.exp(_log(uniform(stream)) / shape)
