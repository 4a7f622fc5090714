"""What a calibration found, its plots, and the file that holds it."""

import io
import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import HardwareSettings
from napari_ipfs.focus import Image
from napari_ipfs.hardware import Settling
from napari_ipfs.tracking.calibration.sequencing import SequencingVerdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMAT = 1
_MAX_BYTES = 64_000_000
_PLOT_FORMATS = ("png", "pdf", "svg")
_GUIDE_COLOUR = "#888888"
_BAND_COLOUR = "#3c9a4630"

MEASURED_SETTINGS = "run_up", "xy_settle_time", "z_settle_time", "lamp_settle_time", "sequencing"
"""The hardware settings that a calibration sets, besides a hardware lock's `settle_time`."""

Pairs = tuple[tuple[float, float], ...]


class Finding(NamedTuple):
    """One line of the verdict."""

    subject: str
    is_good: bool
    """False if the user should act. What the new settings correct counts as good."""
    message: str


class HardwareLockResult(NamedTuple):
    """How a hardware lock behaved."""

    problem: str = ""
    """Why it could not be used, if it could not."""
    status_is_stuck: bool = False
    obeys_offset: bool | None = None
    """None if that was not tested."""
    settling_s: float = 0.0
    """How long its Z went on changing after it reported that it holds."""


class Calibration(BaseModel):
    """The result of `calibrate`. A number that could not be measured is NaN.

    Attributes
    ----------
    findings
        The result of each test, in words.
    z_backlash_um
        The travel that the focus drive loses when it reverses.
    xy_accuracy_um
        The RMS error with which the lock measured known moves in XY.
    """

    model_config = ConfigDict(
        frozen=True, ser_json_inf_nan="constants", arbitrary_types_allowed=True
    )

    format: int = _FORMAT
    findings: tuple[Finding, ...] = ()
    hardware: HardwareSettings
    """The experiment's hardware settings, with the measured values."""
    z_backlash_um: float
    z_repeatability_um: float
    """One standard deviation."""
    xy_repeatability_um: float
    """One standard deviation, on each axis."""
    z_accuracy_um: float
    """The RMS error with which the lock measured known moves."""
    xy_accuracy_um: float
    z_settling: Settling | None
    """Deviations are µm."""
    xy_settling: Settling | None
    """Deviations are pixels."""
    lamp_settling: Settling | None
    """Of the slowest lamp. Deviations are parts of the final brightness."""
    sequencing: SequencingVerdict | None
    """None if the drive is not sequenced."""
    hardware_lock: HardwareLockResult | None
    duration_s: float

    reversal_um: Pairs = ()
    """The commanded and the measured travel after the focus drive reversed."""
    z_returns_um: tuple[float, ...] = ()
    xy_returns_um: Pairs = ()
    z_errors_um: Pairs = ()
    """Each known move in Z, and the error of its measurement."""

    pixel_size_um: float | None
    depths_um: tuple[float, ...]
    """Of each frame of `stack`, counted from the focus away from the sample, ascending."""
    stack: Image = Field(exclude=True, repr=False)
    """The mark's edge through its focus."""

    @property
    def is_good(self) -> bool:
        """Whether the microscope is ready for a run with `hardware`."""
        return all(finding.is_good for finding in self.findings)

    @property
    def verdict(self) -> str:
        """The result in one sentence. `findings` has the details."""
        if self.is_good:
            return "This microscope is ready for a run, with the calibrated hardware settings."
        subjects = dict.fromkeys(each.subject for each in self.findings if not each.is_good)
        return f"Check these before a run: {', '.join(subjects)}."

    def figure(self) -> Figure:
        """Draw the measurements. This needs no window, and works on any thread."""
        return _draw(self)

    def plots_as_array(self, background: str = "white", text: str = "black") -> NDArray[np.uint8]:
        """Return the figure as an RGB picture.

        Parameters
        ----------
        background, text
            The colours, as names or as "#rrggbb".
        """
        figure, pixels = self.figure(), io.BytesIO()
        figure.set_facecolor(background)
        for title in figure.texts:
            title.set_color(text)
        for axes in figure.axes:
            axes.set_facecolor(background)
            axes.tick_params(colors=text)
            axes.spines[:].set_color(text)
            for label in axes.title, axes.xaxis.label, axes.yaxis.label:
                label.set_color(text)
        figure.savefig(pixels, format="rgba", dpi="figure")
        width, height = figure.canvas.get_width_height()
        return np.frombuffer(pixels.getvalue(), np.uint8).reshape(height, width, 4)[..., :3]

    def save_plots(self, path: str | PathLike[str]) -> None:
        """Write the figure.

        Parameters
        ----------
        path
            A .png, .pdf or .svg file.

        Raises
        ------
        InputError
            If it cannot be written.
        """
        content = io.BytesIO()
        self.figure().savefig(content, format=plot_format(path))
        _write(path, content.getvalue())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the results and the mark's frames as one file.

        Parameters
        ----------
        path
            A NumPy .npz file.

        Raises
        ------
        InputError
            If it cannot be written.
        """
        content = io.BytesIO()
        results = np.frombuffer(self.model_dump_json().encode(), np.uint8)
        np.savez_compressed(content, results=results, stack=self.stack)
        _write(path, content.getvalue())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a calibration.

        Parameters
        ----------
        path
            A file that `save` wrote.

        Raises
        ------
        InputError
            If it is not such a file.
        """
        path = Path(path).expanduser()
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                    raise ValueError("it is too large")
            with np.load(path, allow_pickle=False) as arrays:
                results, stack = json.loads(arrays["results"].tobytes()), arrays["stack"]
            if results["format"] > _FORMAT:
                raise ValueError("it needs a later version of napari-ipfs")
            found = cls.model_validate(results | {"stack": stack})
            depths_um = found.depths_um
            if (
                stack.ndim != 3
                or len(stack) != len(depths_um)
                or not np.all(np.diff(depths_um) > 0)
            ):
                raise ValueError("its frames do not fit its depths")
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            raise InputError(
                f'"{path}" cannot be read as a calibration ({cause}). Give a file that '
                "napari-ipfs calibrate has saved."
            ) from error
        return found


def format_um(length_um: float, below: str = "less than") -> str:
    """Return a length as text, and claim no zero: the images cannot show one."""
    return f"{below} 0.01 µm" if length_um < 0.01 else f"{length_um:.2f} µm"


def plot_format(path: str | PathLike[str]) -> str:
    """Return the image format that a file's name asks for."""
    if (name := Path(path).suffix.lower().lstrip(".")) not in _PLOT_FORMATS:
        raise InputError(f'The plots cannot be saved as "{path}". Use .png, .pdf or .svg.')
    return name


def _write(path: str | PathLike[str], content: bytes) -> None:
    try:
        replace_file(Path(path).expanduser(), content)
    except OSError as error:
        raise InputError(
            f'"{path}" cannot be written ({error.strerror}). Choose another name or folder.'
        ) from error


def _draw(found: Calibration) -> Figure:
    """Return a figure with one panel for each measurement. pyplot is not thread-safe."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # matplotlib is slow to import
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6.4), dpi=100, facecolor="white", layout="constrained")
    FigureCanvasAgg(figure)
    figure.suptitle(found.verdict)
    mark, backlash, z_returns, xy_returns, accuracy, z, xy, lamp = figure.subplots(2, 4).flat
    mark.imshow(found.stack[np.argmin(np.abs(found.depths_um))], cmap="gray")
    mark.set_title("The marker", fontsize=10)
    mark.set_axis_off()

    if _start(backlash, "Z backlash", found.z_backlash_um, "Reversal (µm)", "Travel seen (µm)"):
        commanded_um, seen_um = np.transpose(found.reversal_um)
        corners_um = np.array([0, found.z_backlash_um, commanded_um[-1]])
        backlash.plot(corners_um, (corners_um - found.z_backlash_um).clip(0), color=_GUIDE_COLOUR)
        backlash.plot(commanded_um, seen_um, "o")
    if _start(z_returns, "Z repeatability", found.z_repeatability_um, "Return", "Error (µm)"):
        z_returns.axhline(0, color=_GUIDE_COLOUR)
        z_returns.plot(np.arange(len(found.z_returns_um)) + 1, found.z_returns_um, "o")
    if _start(xy_returns, "XY repeatability", found.xy_repeatability_um, "X (µm)", "Y (µm)"):
        xy_returns.plot(*np.transpose(found.xy_returns_um), "o")
        xy_returns.set_aspect("equal", "datalim")
        xy_returns.locator_params(axis="x", nbins=3)
    if _start(accuracy, "Z tracking error", found.z_accuracy_um, "Known move (µm)", "Error (µm)"):
        accuracy.axhline(0, color=_GUIDE_COLOUR)
        accuracy.plot(*np.transpose(found.z_errors_um), "o")
    _draw_settling(z, "Z", found.z_settling, "Distance from the final Z (µm)")
    _draw_settling(xy, "XY", found.xy_settling, "Distance from the final place (px)")
    _draw_settling(lamp, "Lamp", found.lamp_settling, "Relative change of brightness")
    return figure


def _draw_settling(axes: Axes, name: str, settling: Settling | None, y_label: str) -> None:
    time_s = settling.time_s if settling else np.nan
    if _start(axes, f"{name} settling", time_s, "Time (s)", y_label, "s") and settling:
        axes.axhspan(-settling.tolerance, settling.tolerance, color=_BAND_COLOUR)
        axes.axvline(time_s, color=_GUIDE_COLOUR)
        axes.plot(settling.times_s, settling.deviations, ".")


def _start(
    axes: Axes, title: str, value: float, x_label: str, y_label: str, unit: str = "µm"
) -> bool:
    """Label a panel, and return whether there is anything to draw in it."""
    if np.isnan(value):
        axes.set_title(f"{title}: not measured", fontsize=10)
        axes.set_axis_off()
        return False
    amount = format_um(value, below="<") if unit == "µm" else f"{value:g} {unit}"
    axes.set_title(f"{title}: {amount}", fontsize=10)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return True
