"""What the readers of position lists have in common."""

import re
from dataclasses import dataclass
from decimal import Decimal

import useq

from napari_ipfs.experiment.parsing import whole_text

UNITS = {
    **dict.fromkeys(("um", "micron", "microns", "micrometer", "micrometers"), 0),
    **dict.fromkeys(("micrometre", "micrometres"), 0),
    **{"nm": -3, "mm": 3, "cm": 4, "m": 6},
}
"""Each unit's power of ten, in µm."""

OTHER_FORMATS = (
    "Lists from Micro-Manager, NIS-Elements (.xml), MetaMorph (.stg), ZEN (.czstm), LAS X (.maf) "
    "and useq are read as they are. From any other program, copy the coordinates into a "
    'spreadsheet under the headers "name", "x (um)", "y (um)" and "z (um)", and save it as .xlsx '
    "or CSV."
)

_LOCK_OFFSET = re.compile(r"pfs|offset|zdc|crisp|afc|definite|perfect|auto.?focus", re.IGNORECASE)


@dataclass(frozen=True)
class PositionList:
    """The positions in a file, and what was decided in reading them.

    `focus_drive` is the device whose values became Z, where the file names one. `notes` tell the
    user what was assumed or left out.
    """

    positions: list[useq.Position]
    focus_drive: str | None = None
    notes: tuple[str, ...] = ()


def is_lock_offset(name: str) -> bool:
    """Tell whether a device or a column is the offset of a hardware focus lock, and so not Z."""
    return bool(_LOCK_OFFSET.search(name))


def to_um(value: float, unit: str) -> float:
    """Convert a length in decimal, so that 1.001 mm is exactly 1001 µm."""
    return float(Decimal(repr(value)).scaleb(UNITS[unit]))


def make_position(
    name: str | None, x: float, y: float, z: float | None, lock_offset: float | None = None
) -> useq.Position:
    """Return a position that holds its lock offset where pymmcore-widgets holds it."""
    position = useq.Position(x=x, y=y, z=z, name=whole_text(name) if name else None)
    if lock_offset is None:
        return position
    plan = useq.AxesBasedAF(autofocus_motor_offset=lock_offset, axes=("p",))
    return position.replace(sequence=useq.MDASequence(autofocus_plan=plan))
