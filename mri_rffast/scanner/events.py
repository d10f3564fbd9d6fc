"""The rasters, and the shapes of gradients, pulses and readouts in whole ticks."""

import math
from dataclasses import dataclass

# Siemens needs multiples of 10 us and GE multiples of 4 us.
TICK = 20e-6
# RF samples and ADC delays, for GE. A dwell is a multiple of twice this, which lets the middle of a
# sample fall on a tick.
FINE = 2e-6
# In ticks: the longer of the two vendors' pauses around a pulse and around a readout.
RF_DEAD, RF_RINGDOWN, ADC_DEAD = 5, 3, 2

GAMMA = 42.576e6  # Hz/T
# Cycles of phase that the x spoiler leaves across a voxel.
READ_SPOILING = 2


def ticks_up(seconds: float) -> int:
    return math.ceil(seconds / TICK - 1e-9)


@dataclass(frozen=True)
class Lobe:
    """The shape of a trapezoid, in ticks."""

    ramp: int
    flat: int

    @property
    def ticks(self) -> int:
        return 2 * self.ramp + self.flat

    @property
    def unit_area(self) -> float:
        """The area at amplitude 1."""
        return (self.ramp + self.flat) * TICK


@dataclass(frozen=True)
class Limits:
    """Per gradient axis, in Hz/m and Hz/m/s."""

    amplitude: float
    slew: float

    def ramp(self, amplitude: float) -> int:
        return max(1, ticks_up(amplitude / self.slew))

    def lobe(self, area: float) -> Lobe:
        """The shortest trapezoid that has `area`."""
        amplitude = min(self.amplitude, math.sqrt(area * self.slew))
        ramp = self.ramp(amplitude)
        return Lobe(ramp, max(1, ticks_up(area / amplitude) - ramp))


@dataclass(frozen=True)
class Excitation:
    """A sinc pulse on the flat top of a z gradient. Metres, Hz/m, ticks and 1/m."""

    thickness: float
    time_bandwidth: int
    amplitude: float
    lobe: Lobe
    start: int

    @property
    def ticks(self) -> int:
        return self.start + self.lobe.flat + max(self.lobe.ramp, RF_RINGDOWN)

    @property
    def centre(self) -> int:
        return self.start + self.lobe.flat // 2

    @property
    def rephasing(self) -> float:
        return -self.amplitude * self.lobe.unit_area / 2


@dataclass(frozen=True)
class Reading:
    """An ADC on the flat top of an x gradient. Sample `n_samples // 2` is taken at tick `echo`."""

    n_samples: int
    dwell: float
    amplitude: float
    lobe: Lobe
    echo: int

    @property
    def adc_delay(self) -> float:
        return self.echo * TICK - (self.n_samples // 2 + 0.5) * self.dwell

    @property
    def prephasing(self) -> float:
        return -self.amplitude * (self.echo - self.lobe.ramp / 2) * TICK

    @property
    def spoiling(self) -> float:
        left = self.amplitude * self.lobe.unit_area + self.prephasing
        return READ_SPOILING * self.amplitude * self.dwell * self.n_samples - left
