"""How long one count of a recording's clock lasts."""

from dataclasses import dataclass, replace

import numpy as np

from ..columns.unit import SECONDS

# The rates at which a unit is believed. They span less than 1000 times, so at most one unit fits. A step
# of exactly 1 fits none: it may be milliseconds or a count of samples.
_SLOWEST_HZ, _FASTEST_HZ = 4, 990
# Few sensors are set so slow, but the common device clocks seem so when taken for ms or us.
_DOUBTED_BELOW_HZ = 19.5
_STEP_AT_1024_HZ = 32
_NAMES = {size: name for name, size in SECONDS.items()} | {
    1e-4: "ticks of 0.1 ms",
    1e-5: "ticks of 10 us",
    1e-7: "ticks of 100 ns",
    1 / 32_768: "ticks of 1/32,768 s",
    60.0: "minutes",
    86_400.0: "days",
}
# Where a present-day date lies on the clocks of Unix, .NET and Windows, and their ticks.
_DATES = (
    *((1e9 / size, 2.5e9 / size, size) for size in SECONDS.values()),
    (6.3e17, 6.5e17, 1e-7),
    (1.26e17, 1.42e17, 1e-7),
)
_AGREES, _NEAR = 1.1, 1.5


@dataclass(frozen=True)
class Tick:
    """The length of a count, and how it is known.

    Attributes:
        sure: Whether it stands against a stated rate.
        doubt: Why it may be wrong.
    """

    seconds: float
    source: str
    sure: bool = True
    doubt: str = ""

    def __str__(self) -> str:
        return f"times in {_NAMES.get(self.seconds, 'ticks')} ({self.source})"


@dataclass(frozen=True)
class Rate:
    """Samples a second, and who states them."""

    hertz: float
    source: str


def median(values: np.ndarray) -> float:
    """What `np.median` gives for (n,) finite values, in a fraction of its time if they are few."""
    middle = (len(values) - 1) // 2, len(values) // 2
    ordered = np.sort(values)
    return float(ordered[middle[0]] + ordered[middle[1]]) / 2


def usual_step(times: np.ndarray) -> float:
    """The mean step between rising times, less pauses. A median would follow the clock's rounding."""
    steps = np.diff(times)
    middle = median(steps)
    if steps.min() >= 0.9 * middle and steps.max() <= 1.9 * middle:
        return float(steps.mean())
    rounded = np.mean(steps < 0.9 * middle) + np.mean((steps > 1.1 * middle) & (steps < 1.9 * middle))
    return float(steps[steps <= (5 if rounded > 0.05 else 1.9) * middle].mean())


def guess_tick(stamps: np.ndarray, step: float, *, named_ticks: bool) -> Tick | None:
    """The unit that the size of the stamps, or else their usual step, suggests."""
    for low, high, seconds in _DATES:
        if low < stamps[0] < high and 1e-4 <= step * seconds <= 1 / _SLOWEST_HZ:
            return Tick(seconds, "they are dates", sure=low > 2**32)
    fitting = [size for size in SECONDS.values() if 1 / _FASTEST_HZ < step * size <= 1 / _SLOWEST_HZ]
    if not fitting and not 1e-4 < step < 1 / _FASTEST_HZ:
        return None
    seconds, doubt = next(iter(fitting), 1.0), ""
    if seconds < 1 and (named_ticks or step == _STEP_AT_1024_HZ or 1 / (step * seconds) < _DOUBTED_BELOW_HZ):
        doubt = (
            f"its times were taken for {_NAMES[seconds]}, which gives {1 / (step * seconds):.3g} Hz, but "
            "they may be a device's ticks. Set source_rate to the sensor's rate, or set time_unit."
        )
    return Tick(seconds, "guessed from their step", sure=False, doubt=doubt)


def with_rate(tick: Tick | None, step: float, rate: Rate) -> Tick:
    """Hold a unit against a stated rate, which beats a guess."""
    stated = f"{rate.source} states {rate.hertz:g} Hz"

    def off(seconds: float) -> float:
        ratio = step * seconds * rate.hertz
        return max(ratio, 1 / ratio)

    if tick and off(tick.seconds) < _AGREES:
        return replace(tick, doubt="")
    source = f"from the rate that {rate.source} states"
    if tick is None or not tick.sure:
        if step == 1:
            return Tick(1 / rate.hertz, source)
        if off(best := min(_NAMES, key=off)) < _AGREES:
            return Tick(
                best, f"{source}; their step alone suggests {_NAMES[tick.seconds]}" if tick else source
            )
    if tick is None:
        return Tick(1 / (step * rate.hertz), source)
    found = f"{1 / (step * tick.seconds):.4g} Hz"
    # Steps such as 0.01 are no device's ticks.
    if tick.sure or tick.seconds == 1 or off(tick.seconds) < _NEAR:
        mend = "To go by the rate instead, set time_column=none."
        return replace(tick, doubt=f"{stated}, but its times give {found}, and they were used. {mend}")
    doubt = (
        f"{stated}, which was used, but its times give {found} if they are {_NAMES[tick.seconds]}. "
        "To go by the times instead, correct that rate or set time_unit."
    )
    return Tick(1 / (step * rate.hertz), source, doubt=doubt)
