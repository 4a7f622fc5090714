"""Scan settings that suit an objective, and the fastest drift that a scan can follow."""

import math
import re
from dataclasses import dataclass

WAVELENGTH_UM = 0.55
LARGEST_MAX_DRIFT_UM = 50.0

_NUMBER = r"\d+(?:[.,]\d+)?"
_MAGNIFICATION = re.compile(rf"(?<!\d)({_NUMBER}) ?[x×](?!\d{{2}})|(?<![a-z\d])[x×] ?(\d+)")
_APERTURE = re.compile(r"(?<![\d.,])[01]?[.,]\d{1,3}(?!\d| ?(?:[x×]|mm))")
_WORKING_DISTANCE = re.compile(rf"(?<![a-z])w\.?d\.?[ =:]*({_NUMBER}) ?(mm|[uµμ]m)?")
_COVERSLIP = re.compile(r"0[.,]17(?!\d)")
_LONG_WORKING_DISTANCE = re.compile(r"lwd|(?<![a-z])(?:ld|luc|long)")
_IMMERSION_INDEX = {
    r"oil|tirf|\d ?x ?o(?![a-z])": 1.515,
    r"gly": 1.47,
    r"sil|\d ?x ?s(?![a-z ])": 1.406,
    r"wat|(?<![a-z])wi?(?![a-z])|\d ?xw": 1.333,
}
# The usual numerical aperture at each magnification, for labels that state none.
_USUAL_APERTURE = {2: 0.08, 4: 0.13, 5: 0.15, 10: 0.3, 20: 0.5, 40: 0.95, 60: 1.4, 100: 1.45}
_USUAL_LONG_APERTURE = {2: 0.08, 4: 0.13, 10: 0.3, 20: 0.45, 40: 0.6, 60: 0.7, 100: 0.8}
_USUAL_IMMERSED_APERTURE = {10: 0.4, 20: 0.8, 40: 1.25, 60: 1.4, 100: 1.45}
# Magnification: aperture, z_range, z_step.
_PAPER = {20: (0.5, 5.0, 0.5), 40: (0.95, 2.0, 0.1)}


@dataclass(frozen=True)
class Preset:
    """Proposed `z_range`, `z_step` and `max_drift` (µm), and the objective that they suit."""

    name: str
    z_range: float
    z_step: float
    max_drift: float
    magnification: float
    numerical_aperture: float
    depth_of_field_um: float

    @property
    def focus_settings(self) -> dict[str, float]:
        """The fields of `FocusSettings` that this preset sets."""
        return {"z_range": self.z_range, "z_step": self.z_step, "max_drift": self.max_drift}


def fastest_drift_um_per_s(z_range_um: float, period_s: float) -> float:
    """Return the drift that just leaves a scan of ±`z_range_um` between two measurements."""
    return z_range_um / period_s if period_s > 0 else math.inf


def preset_for(objective_label: str | None) -> Preset | None:
    """Return the preset for a label such as "3-Plan Apo 40x NA 0.95 Dry".

    The paper's two objectives get its settings. Others get ±2.5 depths of field in steps of a
    fifth of one. A label that gives no magnification gets None.
    """
    label = (objective_label or "").lower().replace("_", " ")
    found = [_number(match[1] or match[2]) for match in _MAGNIFICATION.finditer(label)]
    magnification = max(found, default=0)  # a smaller number is that of the tube lens
    if not 1 <= magnification <= 250:
        return None
    index = next((n for word, n in _IMMERSION_INDEX.items() if re.search(word, label)), None)
    aperture = _stated_aperture(label) or _usual_aperture(label, magnification, index)
    if index is None or index < aperture:
        index = 1.0 if aperture < 1 else 1.333 if aperture < 1.3 else 1.515
    depth_um = index * (WAVELENGTH_UM / aperture**2)  # the wave term of the depth of field, λn/NA²
    z_range, z_step = _round(2.5 * depth_um), _round(depth_um / 5)
    if magnification in _PAPER and index == 1:
        paper_aperture, *paper_scan = _PAPER[int(magnification)]
        if math.isclose(aperture, paper_aperture, rel_tol=0.15):
            z_range, z_step = paper_scan
    max_drift = min(LARGEST_MAX_DRIFT_UM, _round(_working_distance_um(label, aperture) / 4))
    return Preset(
        name=f"{magnification:g}x/{aperture:g}",
        z_range=min(z_range, max_drift),
        z_step=min(z_step, max_drift / 5),
        max_drift=max_drift,
        magnification=magnification,
        numerical_aperture=aperture,
        depth_of_field_um=depth_um,
    )


def _stated_aperture(label: str) -> float | None:
    label = _COVERSLIP.sub(" ", _WORKING_DISTANCE.sub(" ", label))
    values = (_number(text) for text in _APERTURE.findall(label))
    return next((value for value in values if 0.02 <= value <= 1.7), None)


def _usual_aperture(label: str, magnification: float, immersion_index: float | None) -> float:
    if immersion_index:
        usual = _USUAL_IMMERSED_APERTURE
    elif _LONG_WORKING_DISTANCE.search(label):
        usual = _USUAL_LONG_APERTURE
    else:
        usual = _USUAL_APERTURE
    aperture = usual[min(usual, key=lambda known: abs(math.log(known / magnification)))]
    ceiling = (
        0.95 if re.search("dry|(?<![a-z])air", label) else 1.2 if immersion_index == 1.333 else 2
    )
    return min(aperture, ceiling)


def _working_distance_um(label: str, aperture: float) -> float:
    """Return the label's working distance, or the shortest that is common at this aperture."""
    match = _WORKING_DISTANCE.search(label)
    if match and (value := _number(match[1])) > 0:
        in_mm = match[2] == "mm" or (match[2] is None and value < 40)
        return value * 1000 if in_mm else value
    return 120 if aperture >= 1.3 else 160 if aperture >= 0.9 else 500


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _round(value: float) -> float:
    return float(f"{value:.2g}")


def _preset(label: str) -> Preset:
    preset = preset_for(label)
    assert preset is not None
    return preset


PRESETS = {
    label: _preset(label)
    for label in ("4x", "10x", "20x", "40x long working distance", "40x", "60x oil", "100x oil")
}
"""Presets to choose from if the objective's label gives no magnification."""
