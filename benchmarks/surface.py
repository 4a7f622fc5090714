"""How well markers follow a slide that bends by 2.2 µm RMS, and how honest the stated error is."""

import argparse

import numpy as np

from benchmarks.pages import publish, table
from napari_ipfs.focus.surface import DriftField

RADIUS_UM, BEND_UM, NOISE_UM = 5000.0, 2.2, 0.02


def ring(count: int, radius: float = 1.0) -> np.ndarray:
    """Return places evenly around a circle."""
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


LAYOUTS = {
    "1, in the middle": np.zeros((1, 2)),
    "3, in a triangle": ring(3),
    "5, a square and its middle": np.vstack([[0, 0], ring(4)]),
    "7, a hexagon and its middle": np.vstack([[0, 0], ring(6)]),
    "16, in two rings": np.vstack([ring(5, 0.45), ring(11)]),
}
POSITIONS = np.vstack([ring(5, 0.3), ring(11, 0.7)])


def random_slide(rng: np.random.Generator, places: np.ndarray, *, wavy: bool) -> np.ndarray:
    """Return the heights of a random quadratic, or of six waves about 2 cm long."""
    if wavy:
        return np.sin(places @ rng.normal(0, 1.2, (2, 6)) + rng.uniform(0, 2 * np.pi, 6)).sum(
            axis=1
        )
    x, y = places.T
    return rng.normal(size=5) @ np.array([x, y, x * x, x * y, y * y])


def score(markers: np.ndarray, slides: int, *, wavy: bool) -> str:
    """Return the RMS error at the positions, and the share within twice the stated error."""
    rng = np.random.default_rng(0)
    misses, stated = [], []
    for _ in range(slides):
        heights = random_slide(rng, np.vstack([POSITIONS, markers]), wavy=wavy)
        truth, at_markers = np.split(heights, [len(POSITIONS)])
        gain = BEND_UM / truth.std()
        measured = gain * at_markers + rng.normal(0, NOISE_UM, len(markers))
        field = DriftField(RADIUS_UM * markers)
        field.update({i: ((0, 0, z), NOISE_UM, np.nan) for i, z in enumerate(measured)})
        estimates = [field.at(*xy) for xy in RADIUS_UM * POSITIONS]
        misses.extend([estimate.z for estimate in estimates] - gain * truth)
        stated.extend(estimate.error_um for estimate in estimates)
    covered = np.mean(np.abs(misses) < 2 * np.array(stated))
    return f"{np.sqrt(np.mean(np.square(misses))):.2f} ({covered:.0%})"


def main(arguments: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 slides in place of 200")
    quick = parser.parse_args(arguments).quick
    rows = [
        [name, *(score(markers, 5 if quick else 200, wavy=wavy) for wavy in (False, True))]
        for name, markers in LAYOUTS.items()
    ]
    figures = table(["Markers", "Tilt and bow", "Waves"], rows)
    publish("surface", figures, quick=quick)


if __name__ == "__main__":
    main()
