"""What is remembered of a sample in one channel, and the measurement of a stack against that."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ipfs.focus.arrays import Floats
from napari_ipfs.focus.sample.centre import centre_shift
from napari_ipfs.focus.sample.energy import (
    TILE_STEP_PX,
    BandEnergy,
    band_energy,
    busiest_place,
    is_transmitted,
)
from napari_ipfs.focus.sample.layers import Contrast, end_nearer_focus, find_layers
from napari_ipfs.focus.sample.registration import Detail, Match
from napari_ipfs.focus.sample.stack import MIN_PLANES, SMALL_RADIUS, SampleProblem, SampleStack

type Pixels = tuple[float, float]
"""Rows and columns, in pixels of the run's full size."""
type Window = tuple[float, float, float, float]
"""The top, left, height and width of a part of the frame, in those pixels."""

NOWHERE = math.nan, math.nan

_BINNINGS = 1, 2, 4, 8
_MIN_SHARE = 0.5  # of the tiles must be at one height, or the sample is not a layer
_SHAPE_ERROR = 0.03  # of a layer's width. Its height depends a little on the shapes of its cells.
_NEW_KEY_BELOW = 0.8  # correlation
_RECENT_KEYS = 2  # besides the first


class Reading(NamedTuple):
    """Where the sample is in a stack. What could not be measured is NaN."""

    height_um: float = math.nan
    """Of the plane to keep."""
    shift_px: Pixels = NOWHERE
    """From where the sample was at first."""
    uncertainty_um: float = math.nan
    xy_uncertainty_px: float = math.nan
    sharpest_um: float = math.nan
    """The height of a thin sample. It is infinite if that is beyond an end of the stack."""
    correlation: float = 0.0
    problem: SampleProblem | None = None
    """With a problem, a height or a shift is that of something which may be the sample."""


class Key(NamedTuple):
    """An earlier stack, placed as if the sample had not moved, and the errors of that place."""

    detail: Detail
    uncertainty_um: float
    xy_uncertainty_px: float


class LayerModel(NamedTuple):
    """How a thin sample is best seen, and where it is when it has not moved."""

    contrast: Contrast
    binning: int
    lag: int
    width_um: float
    zero_um: float
    zero_uncertainty_um: float
    energy: float
    """That of its strongest plane."""
    zero_px: Pixels | None = None


@dataclass(frozen=True)
class SampleReference:
    """A sample as one channel shows it."""

    channel: str
    window: Window | None = None
    """The user's region, where it is when the sample has not moved."""
    centre: Pixels = (0, 0)
    """A large frame is searched for a layer only around this place."""
    layer: LayerModel | None = None
    sharpest_um: float = math.nan
    """The height of a thin sample above the plane to keep, as in `Reading`."""
    keys: tuple[Key, ...] = ()

    @classmethod
    def learn(
        cls,
        stacks: Mapping[str, SampleStack],
        at: Reading,
        widest_um: float,
        window: Window | None = None,
    ) -> Self | SampleProblem:
        """Learn a sample from the best of some channels.

        Parameters
        ----------
        stacks
            Rising stacks, by the name of the channel.
        at
            The height of the plane to keep in them, and the shift that the sample has now.
        widest_um
            A sample whose image changes more slowly with Z than this is not a thin one.
        window
            The part of these frames to follow.
        """
        if window:
            window = window[0] - at.shift_px[0], window[1] - at.shift_px[1], *window[2:]
        choices, problem = [], SampleProblem.EMPTY
        for channel, stack in stacks.items():
            self = cls(channel, window)
            part, corner_px = self._cut(stack, at.shift_px)
            self = replace(self, centre=busiest_place(part.planes[len(part.planes) // 2]))
            energies = dict(self._energies(part))
            if not any(energy.shows_something for energy in energies.values()):
                problem = SampleProblem.SATURATED if _is_saturated(part) else problem
                continue
            models = _layer_models(energies, part, corner_px - at.shift_px, at.height_um)
            thin = [each for each in models if each[1].width_um <= widest_um]
            cost_um, layer = min(thin, key=lambda each: each[0], default=(math.inf, None))
            side = len(part.planes) >= MIN_PLANES and end_nearer_focus(energies[min(energies)])
            sharpest_um = layer.zero_um if layer else (side or math.nan) * math.inf
            # A layer is best, and otherwise the clearest image. But a peak in transmitted light
            # may be the side of a null, so a channel that has its focus beyond the stack beats it.
            is_false = (
                layer is not None and layer.contrast == "peak" and is_transmitted(part.planes[0])
            )
            clarity = max(each.signal.sum() / each.noise.sum() for each in energies.values())
            rank = not stack.is_mapped, is_false or math.isnan(sharpest_um), cost_um, -clarity
            choices.append((rank, replace(self, layer=layer, sharpest_um=sharpest_um)))
        if not choices:
            return problem
        _, best = min(choices, key=lambda each: each[0])
        exact = at._replace(uncertainty_um=0, xy_uncertainty_px=0)
        return best.renewed(stacks[best.channel], exact)

    def measure(
        self, stack: SampleStack, expected: Reading, is_near: Callable[[Match], bool]
    ) -> Reading:
        """Find the sample in a rising stack. A small object counts only if it `is_near`."""
        part, corner_px = self._cut(stack, expected.shift_px)
        model = self.layer
        energies = self._energies(part, first=model.binning if model else 0)
        binning, energy = next(energies, (0, None))
        if not (energy and (energy.shows_something or any(e.shows_something for _, e in energies))):
            is_saturated = _is_saturated(part)
            return Reading(problem=SampleProblem.SATURATED if is_saturated else SampleProblem.EMPTY)
        seen = list(self._matches(part, corner_px, expected))

        def trusted() -> list[Match]:
            return [m for m in seen if m.radius > SMALL_RADIUS or is_near(m)]

        sharpest_um = math.nan
        if model and binning == model.binning:
            so_far = _combined(trusted())
            if match := _layer_match(model, energy, part, corner_px, so_far, expected.height_um):
                seen.append(match)
            elif _strongest(energy) < model.energy and (side := end_nearer_focus(energy)):
                sharpest_um = side * math.inf
        reading = _combined(trusted())
        if reading.uncertainty_um < np.ptp(part.z_um) / 2:
            return reading._replace(sharpest_um=reading.height_um + self.sharpest_um)
        if len(part.planes) < MIN_PLANES and math.isfinite(reading.xy_uncertainty_px):
            return reading
        sighting = _combined(seen)[:2]
        return Reading(*sighting, sharpest_um=sharpest_um, problem=SampleProblem.NOT_RECOGNISED)

    def renewed(self, stack: SampleStack, at: Reading) -> Self:
        """Return the reference with this stack as a key, if the sample has changed its look."""
        if at.correlation >= _NEW_KEY_BELOW:
            return self
        detail = self._detail(*self._cut(stack, at.shift_px))
        first_um = detail.first_um - (at.height_um if len(stack.planes) >= MIN_PLANES else 0)
        detail = replace(detail, first_um=first_um, corner_px=detail.corner_px - at.shift_px)
        recent = *self.keys[1:], Key(detail, at.uncertainty_um, at.xy_uncertainty_px)
        return replace(self, keys=(*self.keys[:1], *recent[-_RECENT_KEYS:]))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return all that `from_arrays` needs."""
        keys = [(d.first_um, d.step_um, d.pixel_px, *d.corner_px, *rest) for d, *rest in self.keys]
        values = json.dumps([self.window, self.layer, self.sharpest_um])
        arrays = {"channel": self.channel, "centre": self.centre, "values": values, "keys": keys}
        planes = {f"key_{index}": key.detail.planes for index, key in enumerate(self.keys)}
        return {name: np.asarray(value) for name, value in arrays.items()} | planes

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Return a stored reference. One of format 2 has a layer, and gets its keys later."""
        channel, centre = str(arrays["channel"]), tuple(arrays["centre"].tolist())
        if "trackers" in arrays:
            old = json.loads(arrays["trackers"].item())[0]
            model = LayerModel._make(map(old.get, LayerModel._fields))
            return cls(channel, None, centre, model, model.zero_um)
        window, layer, sharpest_um = json.loads(arrays["values"].item())
        keys = tuple(
            Key(Detail(arrays[f"key_{i}"], first, step, np.array([row, column]), pixel), *errors)
            for i, (first, step, pixel, row, column, *errors) in enumerate(arrays["keys"].tolist())
        )
        return cls(channel, window, centre, layer and LayerModel(*layer), sharpest_um, keys)

    def _matches(self, part: SampleStack, corner_px: Floats, expected: Reading) -> Iterator[Match]:
        detail, expected_px = self._detail(part, corner_px), np.array(expected.shift_px)
        # In a whole frame, nobody has said which object is the sample.
        for key in self.keys[:1] if self.window else ():
            if match := centre_shift(detail, key.detail, expected_px):
                yield match
        for key in self.keys:
            if match := detail.match(key.detail, expected_px):
                yield match._replace(
                    uncertainty_um=math.hypot(match.uncertainty_um, key.uncertainty_um),
                    xy_uncertainty_px=math.hypot(match.xy_uncertainty_px, key.xy_uncertainty_px),
                )

    def _cut(self, stack: SampleStack, shift_px: Pixels) -> tuple[SampleStack, Floats]:
        """Return the region of a stack, moved with its content, and the region's corner."""
        if self.window is None:
            return stack, np.zeros(2)
        shape = np.array(stack.planes[0].shape)
        size = np.divide(self.window[2:], stack.binning).clip(2 * TILE_STEP_PX, shape).astype(int)
        corner = np.add(self.window[:2], shift_px) / stack.binning
        top, left = corner = corner.clip(0, shape - size).round().astype(int)
        planes = [plane[top : top + size[0], left : left + size[1]] for plane in stack.planes]
        return stack._replace(planes=planes), corner * stack.binning

    def _detail(self, part: SampleStack, corner_px: Floats) -> Detail:
        return Detail.of(part, corner_px, self.keys[0].detail.step_um if self.keys else None)

    def _energies(self, stack: SampleStack, first: int = 0) -> Iterator[tuple[int, BandEnergy]]:
        shape = stack.planes[0].shape
        for binning in sorted(_BINNINGS[max(shape) > 1024 :], key=lambda each: each != first):
            if min(shape) >= 2 * TILE_STEP_PX * binning:
                yield binning, band_energy(stack.planes, binning, self.centre, stack.saturation)


def _is_saturated(stack: SampleStack) -> bool:
    return any(plane.max() >= stack.saturation for plane in stack.planes)


def _strongest(energy: BandEnergy) -> float:
    return float(energy.signal.mean(axis=(1, 2)).max())


def _centre_px(centre: Floats, energy: BandEnergy, binning: float, corner_px: Floats) -> Floats:
    return np.asarray(corner_px + centre * energy.band.shape[1:] * binning)


def _layer_models(
    energies: Mapping[int, BandEnergy], stack: SampleStack, corner_px: Floats, height_um: float
) -> Iterator[tuple[float, LayerModel]]:
    """Yield each way to see a layer, after the error to expect of it."""
    z_um = np.asarray(stack.z_um)
    lags = [lag for lag in (1, 2, 4) if len(z_um) >= max(4 * lag - 1, MIN_PLANES)]
    has_null = any(is_transmitted(plane[::4, ::4]) for plane in stack.planes)
    contrasts: list[Contrast] = ["peak", "null"] if has_null else ["peak"]
    for contrast, lag in itertools.product(contrasts, lags):
        gap_um, spread_um = lag * np.ptp(z_um) / (len(z_um) - 1), 0.0
        for binning, energy in energies.items():
            layers = find_layers(energy, z_um, contrast, lag)
            # A coarse band has few tiles, which may agree by chance where a finer one shows depth.
            spread_um = max(spread_um, min((each.spread_um for each in layers), default=0))
            for layer in layers:
                error_um = math.hypot(layer.uncertainty_um, layer.spread_um / 4)
                least_width_um = max(gap_um / 2, spread_um, 4 * error_um)
                is_one_tile = energy.signal[0].size == 1  # which cannot show that it is thin
                if layer.share < _MIN_SHARE or layer.width_um < least_width_um or is_one_tile:
                    continue
                off_um = 0.05 * (layer.height_um - z_um.mean())
                cost_um = math.hypot(2 * error_um, 2 * _SHAPE_ERROR * layer.width_um, off_um)
                # Beside a null are two peaks, whose heights depend on the size of the cells.
                cost_um *= (1 if contrast == "null" else 3) / layer.share
                row, column = _centre_px(layer.centre, energy, binning * stack.binning, corner_px)
                zero_um = layer.height_um - height_um
                place = zero_um, error_um, _strongest(energy), (row, column)
                yield cost_um, LayerModel(contrast, binning, lag, layer.width_um, *place)


def _layer_match(
    model: LayerModel,
    energy: BandEnergy,
    stack: SampleStack,
    corner_px: Floats,
    registered: Reading,
    expected_um: float,
) -> Match | None:
    """Return the shift of the nearest large layer, unless the registration contradicts it."""
    is_registered = registered.uncertainty_um < model.width_um
    near_um = model.zero_um + (registered.height_um if is_registered else expected_um)
    layers = find_layers(energy, np.asarray(stack.z_um), model.contrast, model.lag, model.width_um)
    large = [each for each in layers if each.share >= _MIN_SHARE / 2]
    if not (layer := min(large, key=lambda each: abs(each.height_um - near_um), default=None)):
        return None
    errors_um = layer.uncertainty_um, model.zero_uncertainty_um, _SHAPE_ERROR * model.width_um
    error_um = math.hypot(*errors_um)
    if is_registered and abs(layer.height_um - near_um) > 3 * (
        error_um + registered.uncertainty_um
    ):
        return None
    # A sample that has jumped is as thin as it was, unlike a second layer that grows over it.
    if (
        abs(layer.height_um - near_um) > model.width_um
        and layer.uncertainty_um > model.width_um / 5
    ):
        return None
    # Only a small layer has a place of its own. It is known to about a third of its radius.
    binning = model.binning * stack.binning
    shift_px = _centre_px(layer.centre, energy, binning, corner_px) - (model.zero_px or NOWHERE)
    radius = layer.radius if model.zero_px else 1.0
    error_px = (radius * max(energy.band.shape[1:]) + TILE_STEP_PX) * binning / 3
    error_px = error_px if radius <= SMALL_RADIUS else math.nan
    return Match(0.0, radius, shift_px, error_px, layer.height_um - model.zero_um, error_um)


def _combined(matches: Sequence[Match]) -> Reading:
    """Return what several measurements of one stack say together."""
    if not matches:
        return Reading()
    (height_um,), error_um = _mean([[m.shift_um, m.uncertainty_um] for m in matches])
    (row, column), error_px = _mean([[*m.shift_px, m.xy_uncertainty_px] for m in matches])
    correlation = max(match.correlation for match in matches)
    return Reading(height_um, (row, column), error_um, error_px, correlation=correlation)


def _mean(rows: list[list[float]]) -> tuple[list[float], float]:
    """Return the weighted mean of rows of values and their error, and the error of that mean.

    Measurements of one stack have errors that are alike. So the best one has most of the weight,
    the mean is no more certain than that one, and disagreement makes it less so.
    """
    table = np.array(rows)
    table = table[np.isfinite(table).all(axis=1)]
    if not table.size:
        return [math.nan] * (len(rows[0]) - 1), math.nan
    values, errors = table[:, :-1], table[:, -1]
    weights = errors**-4 / (errors**-4).sum()
    mean = weights @ values
    return mean.tolist(), math.sqrt(errors.min() ** 2 + weights @ ((values - mean) ** 2).mean(1))
