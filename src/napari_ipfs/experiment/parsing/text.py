"""Turn the bytes of a user's file into text. Every reader starts here."""

import codecs
import locale
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from napari_ipfs.errors import InputError

MEGABYTE = 1_000_000

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)")
_SAME_IN_CODE_PAGES = "µ°±"
_UNLIKE_WESTERN_TEXT = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÿŒœµ°±²³€…\xa0\u2013-\u201e]")
_SAVE_AS_UTF8 = 'Save it as UTF-8 (in Excel, "CSV UTF-8").'


class FileWarning(UserWarning):
    """A file was read, but something in it was assumed or left out."""


class NotTextError(InputError):
    """A file is binary, where text was expected."""


@contextmanager
def errors_prefixed_with(place: str) -> Iterator[None]:
    """Start the message of any `InputError` with a place, such as "Line 3"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def errors_in_file(path: str | Path) -> AbstractContextManager[None]:
    """Start the message of any `InputError` with the name of the file."""
    return errors_prefixed_with(Path(path).name or str(path))


def quoted(value: object) -> str:
    """Return a user's value for a message: in quotes, shortened, and on one line."""
    return f'"{shortened(value)}"'


def shortened(value: object) -> str:
    """Return the start of a user's value, with escapes for what cannot be printed."""
    text = str(value)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:60])
    return f"{shown}…" if len(text) > 60 else shown


def whole_text(text: str) -> str:
    """Return text that can be stored, or refuse one that holds half of a UTF-16 character."""
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{quoted(text)} holds a damaged character. Type it again.")
    return text


def read_text(path: str | Path, *, max_bytes: int) -> str:
    """Return a file's text, with plain line ends and no byte-order mark."""
    return decode_text(read_bytes(path, max_bytes=max_bytes), Path(path).name)


def read_bytes(path: str | Path, *, max_bytes: int) -> bytes:
    """Return a file's content, or raise an `InputError` that says why it cannot be read."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise InputError("This is a folder. Choose a file.")
        with path.open("rb") as file:
            too_large = path.stat().st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"There is no such file in {path.absolute().parent}.") from None
    except OSError as error:
        raise InputError(
            f"The file cannot be read ({error.strerror}). Check its permissions, and close it in "
            "other programs."
        ) from None
    if too_large or len(data) > max_bytes:
        raise InputError(
            f"The file is over the limit of {max_bytes // MEGABYTE} MB. Check that it is the "
            "right one."
        )
    return data


def decode_text(data: bytes, file_name: str, encoding: str | None = None) -> str:
    """Return a file's content as text, with plain line ends and no byte-order mark."""
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError("This is a workbook or an archive, not text. Save the sheet as CSV.")
    encoding = encoding or _evident_encoding(data)
    try:
        text = _plain(data.decode(encoding)) if encoding else decode_leniently(data)
    except LookupError:
        raise InputError(f"The encoding {quoted(encoding)} is unknown. {_SAVE_AS_UTF8}") from None
    except UnicodeError:
        raise InputError(f"The file is not valid {encoding}. {_SAVE_AS_UTF8}") from None
    if "\x00" in text:
        raise NotTextError(
            "This is not a text file, or it is damaged. Check that it is the right one."
        )
    if not text.strip():
        raise InputError("The file is empty. Check that it is the right one.")
    if not encoding:
        _check_code_page(text, file_name)
    return text


def decode_leniently(data: bytes) -> str:
    """Return text as `decode_text` does, but replace what cannot be decoded, and refuse nothing."""
    return _plain(data.decode(_evident_encoding(data) or _code_page(), "replace"))


def _plain(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that the content itself shows, if it does."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED_ENCODING.match(data)
    # Editors that convert a file to UTF-8 leave its declaration of UTF-16 as it was.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode("ascii")
    with suppress(UnicodeError):
        data.decode("utf-8")
        return "utf-8"
    return None


def _code_page() -> str:
    """Return this computer's code page, or Windows-1252.

    A statistical detector is not used, because it often guesses wrongly on short position lists.
    """
    local = codecs.lookup(locale.getencoding()).name
    return local if local.startswith("cp") else "cp1252"


def _check_code_page(text: str, file_name: str) -> None:
    """Refuse text that is unlikely to be in the code page. Warn if the choice matters."""
    code_page = _code_page()
    if unlikely := re.search(_UNLIKE_WESTERN_TEXT if code_page == "cp1252" else "\ufffd", text):
        line = text.count("\n", 0, unlikely.start()) + 1
        raise InputError(f"Line {line} is in an encoding that cannot be told. {_SAVE_AS_UTF8}")
    if guessed := re.search(rf"\w{{0,20}}[^\x00-\x7f{_SAME_IN_CODE_PAGES}]\w*", text):
        warnings.warn(
            f"{file_name} is not UTF-8 and was read as {code_page}. If {quoted(guessed[0])} is "
            "wrong, save the file as UTF-8.",
            FileWarning,
            stacklevel=2,
        )
