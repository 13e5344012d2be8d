"""Where the three spacecraft are: a rigid, equal-arm constellation, or any table of positions.

Positions are in light-seconds, in ecliptic coordinates about the solar system's barycentre.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from gwplugins.core.errors import InputError, naming
from gwplugins.core.storage import hdf
from gwplugins.lisa.instrument.constants import ARM_TIME, ORBIT_TIME, SPEED_OF_LIGHT, YEAR

LINKS = ((0, 1), (1, 2), (2, 0), (0, 2), (1, 0), (2, 1))
"""The receiver and the sender of each link: from each spacecraft to the next, then to the one before."""
_DAY = 86400.0
_LONGEST_STEP = 10 * _DAY  # A cubic spline is then good to 1e-3 light-seconds, or 2e-4 rad at 30 mHz.
_SLACK = 2 * _DAY  # lisaorbits' default file ends 16 hours short of a year.
_CONTINUED = 0.6 * YEAR
"""A template's end corrections take four samples beyond the data, a month apart at most."""
_OBLIQUITY = np.radians(23.4392911)
_LARGEST_TILT = np.radians(3.0)
_ARM_TOLERANCE = 0.05


@dataclass(frozen=True)
class Orbit:
    """The equal-arm orbit of the LISA Data Challenge, which is Keplerian to first order in the eccentricity.

    Parameters
    ----------
    position
        The ecliptic longitude of the constellation's centre at time zero, in radians: the Data Challenge's
        ``initial_position``, and ``m_init1 + lambda1`` in lisaorbits.
    rotation
        The longitude of the first spacecraft's perihelion, in radians: ``initial_rotation``, and ``lambda1``.
    """

    position: float = 0.0
    rotation: float = 0.0

    def __post_init__(self) -> None:
        if not np.all(np.abs([self.position, self.rotation]) < 4.01 * np.pi):
            raise InputError(f"The orbit's angles are {self.position:g} and {self.rotation:g}. Give radians.")

    def __str__(self) -> str:
        return f"equal arms, initial position {self.position:.6g} and rotation {self.rotation:.6g} rad"

    def spacecraft(self, times: np.ndarray) -> np.ndarray:
        """The positions in light-seconds at ``times`` in seconds, as (times, spacecraft, xyz)."""
        alpha = 2 * np.pi * np.asarray(times)[:, None] / YEAR + self.position
        beta = 2 * np.pi * np.arange(3) / 3 + self.rotation
        radius = ARM_TIME / (2 * np.sqrt(3))
        plane = ORBIT_TIME * np.exp(1j * alpha) + radius / 2 * (
            np.exp(1j * (2 * alpha - beta)) - 3 * np.exp(1j * beta)
        )
        return np.stack([plane.real, plane.imag, -np.sqrt(3) * radius * np.cos(alpha - beta)], axis=-1)

    def since(self, time: float) -> "Orbit":
        """The same orbit, on a clock that reads zero at ``time``."""
        return Orbit((self.position + 2 * np.pi * time / YEAR) % (2 * np.pi), self.rotation) if time else self

    def arms(self, start: float, end: float) -> tuple[float, float]:
        """The mean light time of an arm between two times, and the relative rms spread of two arms' sum."""
        return ARM_TIME, 0.0


@dataclass(frozen=True, eq=False)
class TabulatedOrbit:
    """Any orbit about the Sun with arms near 2.5 Gm, which may be unequal and may move.

    Parameters
    ----------
    times
        Rising times in seconds, at most ten days apart.
    positions
        In light-seconds and ecliptic coordinates, as (times, spacecraft, xyz).
    """

    times: np.ndarray
    positions: np.ndarray

    def __post_init__(self) -> None:
        steps = np.diff(self.times)
        if self.positions.shape != (len(self.times), 3, 3) or not np.isfinite(self.positions).all():
            raise InputError("An orbit needs the finite x, y and z of three spacecraft at each time.")
        if steps.size < 3 or not np.all((steps > 0) & (steps <= _LONGEST_STEP)):
            raise InputError("An orbit needs four or more rising times, at most ten days apart.")
        arms = self._lengths(self.positions) / ARM_TIME
        if np.abs(arms - 1).max() > _ARM_TOLERANCE:
            raise InputError(
                f"The orbit's arms run from {2.5 * arms.min():.4g} to {2.5 * arms.max():.4g} Gm. Only arms within "
                f"{_ARM_TOLERANCE:.0%} of 2.5 Gm are supported."
            )
        if np.abs(np.linalg.norm(self.positions, axis=-1) / ORBIT_TIME - 1).max() > 0.1:
            raise InputError("The orbit must stay within 10% of one astronomical unit from the Sun.")

    def __str__(self) -> str:
        arms = self._lengths(self.positions) * SPEED_OF_LIGHT / 1e9
        return f"tabulated, with arms from {arms.min():.4f} to {arms.max():.4f} Gm"

    @staticmethod
    def _lengths(positions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(positions - np.roll(positions, 1, axis=1), axis=-1)

    @cached_property
    def _spline(self) -> CubicSpline:
        """The table, continued beyond both ends by free fall about the Sun."""

        def fall(_: float, state: np.ndarray) -> np.ndarray:
            place = state[:9].reshape(3, 3)
            pull = (2 * np.pi / YEAR) ** 2 * (ORBIT_TIME / np.linalg.norm(place, axis=1, keepdims=True)) ** 3
            return np.append(state[9:], -pull * place)

        inside, ends = CubicSpline(self.times, self.positions), []
        for time, sign in ((self.times[0], -1), (self.times[-1], 1)):
            steps = sign * np.arange(_DAY, _CONTINUED, _DAY)
            state = np.append(inside(time), inside(time, 1))
            path = solve_ivp(fall, (0, steps[-1]), state, "DOP853", steps, rtol=1e-11, atol=1e-14).y
            ends.append((time + steps[::sign], path[:9].T.reshape(-1, 3, 3)[::sign]))
        parts = zip(ends[0], (self.times, self.positions), ends[1], strict=True)
        return CubicSpline(*(np.concatenate(part) for part in parts))

    def spacecraft(self, times: np.ndarray) -> np.ndarray:
        """The positions in light-seconds at ``times`` in seconds, as (times, spacecraft, xyz)."""
        return self._spline(times)

    def since(self, time: float) -> "TabulatedOrbit":
        """The same orbit, on a clock that reads zero at ``time``."""
        return TabulatedOrbit(self.times - time, self.positions)

    def arms(self, start: float, end: float) -> tuple[float, float]:
        """The mean light time of an arm between two times, and the relative rms spread of two arms' sum."""
        if start < self.times[0] - _SLACK or end > self.times[-1] + _SLACK:
            raise InputError(
                f"The orbit covers {self.times[0]:.0f} to {self.times[-1]:.0f} s, and the data {start:.0f} to "
                f"{end:.0f} s. Give a longer orbit on the data's clock, or a shorter duration."
            )
        lengths = self._lengths(self.spacecraft(np.linspace(start, end, 200)))
        pairs = lengths + np.roll(lengths, 1, axis=1)
        return float(lengths.mean()), float(pairs.std() / pairs.mean())

    def links(self, times: np.ndarray) -> np.ndarray:
        """What a response needs of the light that arrives at ``times``, as (45, times).

        Each of the `LINKS` has seven rows: the middle of the light's path, its direction, and its travel time.
        The last three are the velocity of the constellation's centre.
        """
        rows, now = [], self.spacecraft(times)
        for receiver, sender in LINKS:
            travel = np.full(len(times), ARM_TIME)
            for _ in range(2):  # Each pass gains a factor of v / c.
                origin = self.spacecraft(times - travel)[:, sender]
                travel = np.linalg.norm(now[:, receiver] - origin, axis=1)
            rows += [(now[:, receiver] + origin).T / 2, (now[:, receiver] - origin).T / travel, travel[None]]
        return np.vstack([*rows, self._spline(times, 1).mean(axis=1).T])


def read_orbit(path: str | Path) -> TabulatedOrbit:
    """Read a file of lisaorbits, of version 2 or later. Equatorial coordinates are turned to ecliptic ones."""
    with naming(path, TypeError, ValueError, ZeroDivisionError), hdf.opened(Path(path)) as file:
        table = hdf.member(file, "tcb/x")
        if table is None or getattr(table, "shape", ())[1:] != (3, 3) or {"t0", "dt"} - set(file.attrs):
            raise InputError("a file of lisaorbits 2 has the table tcb/x, and the attributes t0 and dt.")
        # Files for time-domain simulations can be sampled every few seconds, which a spline does not need.
        stride = max(int(min(_DAY / float(file.attrs["dt"]), len(table) / 8)), 1)
        times = float(file.attrs["t0"]) + float(file.attrs["dt"]) * np.arange(0, len(table), stride)
        return TabulatedOrbit(times, _ecliptic(table[::stride] / SPEED_OF_LIGHT))


def _ecliptic(positions: np.ndarray) -> np.ndarray:
    """The positions in the frame in which the constellation's centre goes round the pole."""
    for tilt in (0.0, -_OBLIQUITY):
        turned = positions @ Rotation.from_euler("x", tilt).as_matrix().T
        centre = turned.mean(axis=1)
        pole = np.cross(centre[:-1], centre[1:]).sum(axis=0)
        if pole[2] > np.cos(_LARGEST_TILT) * np.linalg.norm(pole):
            return turned
    raise InputError("the spacecraft do not follow the ecliptic, in ecliptic or in equatorial coordinates.")
