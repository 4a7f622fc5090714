"""Loads a hardware configuration, and explains what to do when its device adapters are missing."""

import ctypes
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pymmcore_plus import CMMCorePlus, find_micromanager, use_micromanager
from pymmcore_plus.experimental.unicore import UniMMCore

from napari_ipfs.core_shutdown import disconnect_at_exit
from napari_ipfs.errors import InputError

_ADAPTER_FAILURE = re.compile(r"failed to load device adapter|interface version", re.IGNORECASE)
_ADAPTER_FILE = re.compile(r"(?:lib)?mmgr_dal_([^.]+)(?:\.dll|\.so|\.so\.0|\.dylib)?")


class AdapterFolder(NamedTuple):
    """A Micro-Manager folder, as far as one configuration is concerned."""

    path: Path
    interface_version: int | None
    """None if it has no adapter that can be loaded."""
    missing: tuple[str, ...]
    """The adapters that the configuration needs and the folder lacks."""

    def __str__(self) -> str:
        if self.interface_version is None:
            return f'"{self.path}" has no device adapter that can be loaded.'
        lacks = f", and lacks {', '.join(self.missing)}" if self.missing else ""
        return f'"{self.path}" has device interface version {self.interface_version}{lacks}.'


class AdapterError(InputError):
    """A configuration's device adapters were not loaded."""

    def __init__(self, message: str, fitting: Sequence[Path] = ()) -> None:
        super().__init__(message)
        self.fitting = tuple(fitting)
        """Other folders that have those adapters in the right version."""


def load_microscope(config: Path, adapters: Path | None = None) -> CMMCorePlus:
    """Return a new core with a Micro-Manager configuration loaded, Python devices included.

    `adapters` is the Micro-Manager folder to use, in place of the one that pymmcore-plus chooses.
    """
    if adapters and not adapters.is_dir():
        raise InputError(f'"{adapters}" is not a folder. Give the folder of Micro-Manager.')
    lines = _read_lines(config)
    # A plain core reads `#py` lines without an error, and loads none of their devices.
    has_python_devices = any(line.startswith(b"#py ") for line in lines)
    if has_python_devices and not _adapters_named(lines):
        # Given no folder, the core would look for Micro-Manager and log an error if there is none.
        adapters = Path(__file__).parent
    folder = str(adapters.absolute()) if adapters else None
    core = (UniMMCore if has_python_devices else CMMCorePlus)(mm_path=folder)
    disconnect_at_exit(core)
    try:
        core.loadSystemConfiguration(config)
    except Exception as error:  # an adapter may raise any exception
        raise explain_load_failure(core, config, error) from error
    return core


def remember_adapters(folder: Path) -> str:
    """Make a folder pymmcore-plus's choice from now on, and return a sentence that says so."""
    try:
        use_micromanager(folder)
    except OSError as error:
        return f"The choice of device adapters could not be saved ({error.strerror or error})."
    if os.getenv("MICROMANAGER_PATH"):
        return f'To use "{folder}" the next time too, remove the variable MICROMANAGER_PATH.'
    return f'The device adapters are taken from "{folder}" from now on.'


def explain_load_failure(core: CMMCorePlus, config: Path, error: Exception) -> InputError:
    """Return the error to show for a configuration that a core did not load."""
    cause = " ".join(str(error).split()).rstrip(".")
    failure = f'The configuration "{config}" did not load: {cause}.'
    needed = _adapters_named(_read_lines(config))
    in_use = [Path(path).resolve() for path in core.getDeviceAdapterSearchPaths() if path]
    if needed and _ADAPTER_FAILURE.search(cause):
        return _adapter_error(core, failure, needed, in_use)
    if isinstance(core, UniMMCore) and "module" in cause:
        advice = "Check that its Python devices' modules are installed or on PYTHONPATH."
    else:
        advice = "Check that the devices are on, and that no other program holds them."
        if needed and in_use:  # many load their maker's library only when the device starts
            advice += f' Any DLLs of the device\'s maker must be in "{in_use[0]}".'
    return InputError(f"{failure} {advice}")


def _adapter_error(
    core: CMMCorePlus, failure: str, needed: Sequence[str], in_use: Sequence[Path]
) -> AdapterError:
    version = int(re.findall(r"Device API version (\d+)", core.getAPIVersionInfo())[0])
    paths = dict.fromkeys([*in_use, *map(Path, find_micromanager(return_first=False))])
    folders = [_inspect(path, needed) for path in paths if path.is_dir()]
    folders = [each for each in folders if each.interface_version or each.path in in_use]
    complete = [each for each in folders if each.interface_version and not each.missing]
    fitting = [each.path for each in complete if each.interface_version == version]
    others = [path for path in fitting if path not in in_use]
    lines = [failure, f"The device adapters must have device interface version {version}."]
    lines += [f"{each}{' It is in use.' * (each.path in in_use)}" for each in folders]
    if not folders:
        lines.append("No Micro-Manager folder was found on this computer.")
    if fitting != others:
        lines.append(
            "The folder in use fits, so the adapter probably lacks a DLL of the device's maker. "
            "Copy those DLLs into that folder."
        )
    if others:
        lines.append(f'"{others[0]}" fits. To use it, run: mmcore use "{others[0]}"')
    elif not fitting:
        lines += _offline_routes(version, complete)
    if os.getenv("MICROMANAGER_PATH"):
        lines.append("MICROMANAGER_PATH is set and overrides that command, so change or remove it.")
    return AdapterError("\n".join(lines), others)


def _offline_routes(version: int, complete: Sequence[AdapterFolder]) -> Iterator[str]:
    yield 'If Micro-Manager is in another folder, run: mmcore use "FOLDER"'
    is_newer = any((each.interface_version or 0) > version for each in complete)
    yield (
        "Otherwise, on a computer with a network, download the installer of a nightly build of "
        f"Micro-Manager 2.0 with device interface version {version} from micro-manager.org"
        f"{', which is older than yours' * is_newer}. Bring it here on a USB drive, and install "
        "it in a new folder. Copy the DLLs of the devices' makers into that folder, and run the "
        "command above with it."
    )
    if is_newer:
        yield (
            'Or update pymmcore: run "pip download pymmcore pymmcore-plus -d wheels" with the same '
            'Python on the other computer, and "pip install --no-index --find-links wheels '
            "--upgrade pymmcore pymmcore-plus\" here. The fourth number of pymmcore's version is "
            "its device interface version."
        )


def _read_lines(config: Path) -> list[bytes]:
    try:
        return [line.lstrip() for line in config.read_bytes().splitlines()]
    except OSError as error:
        raise InputError(
            f'The configuration "{config}" cannot be read ({error.strerror}). Check the path.'
        ) from error


def _adapters_named(lines: Sequence[bytes]) -> list[str]:
    rows = (line.removeprefix(b"#py ").decode(errors="replace").split(",") for line in lines)
    return sorted({row[2].strip() for row in rows if row[0] == "Device" and len(row) > 2})


def _inspect(folder: Path, needed: Sequence[str]) -> AdapterFolder:
    matches = ((_ADAPTER_FILE.fullmatch(file.name), file) for file in folder.glob("*mmgr_dal_*"))
    files = {match[1].lower(): file for match, file in matches if match}
    missing = tuple(name for name in needed if name.lower() not in files)
    # These two need no library of a maker, so loading them starts no driver.
    for name in sorted(files, key=lambda name: name not in ("democamera", "utilities")):
        with suppress(OSError, AttributeError):
            version = ctypes.CDLL(str(files[name])).GetDeviceInterfaceVersion()
            return AdapterFolder(folder, int(version), missing)
    return AdapterFolder(folder, None, missing)
