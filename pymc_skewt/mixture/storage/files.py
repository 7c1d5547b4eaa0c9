"""The saved file: its envelope, its checksum, and writing it whole or not at all."""

import hashlib
import json
import os
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.mixture.storage.checks import CHECKS
from pymc_skewt.mixture.storage.encoding import class_name, decode, encode
from pymc_skewt.mixture.storage.sizes import check_arrays
from pymc_skewt.model.structure import check_choice

FORMAT = "pymc-skewt mixture"
# Raise this whenever an older reader would misread a new file, and keep reading the old ones.
VERSION = 4
_OUTPUTS = ("default", "pandas", "polars")

Estimator = TypeVar("Estimator", bound=BaseEstimator)


def save(estimator: BaseEstimator, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to `path`. An earlier file there is replaced whole or not at all."""
    check_is_fitted(estimator)
    try:
        content = encode(estimator)
        # Finding out now beats finding out when the fit is needed.
        _restore(type(estimator), content)
    except (TypeError, ValueError, LookupError, RecursionError) as error:
        raise ValueError(f"This fit cannot be saved: {error}.") from None
    document = {
        "format": FORMAT,
        "version": VERSION,
        "class": content["class"],
        "options": content["options"],
        "fitted": content["fitted"],
    }
    output = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    if output is not None:  # the container that `set_output` chose
        document["output"] = output
    document["checksum"] = _checksum(content, VERSION)
    _write_atomically(Path(path), json.dumps(document, allow_nan=False, indent=1) + "\n")


def load(cls: type[Estimator], path: str | os.PathLike[str]) -> Estimator:
    """Read an estimator that `save` wrote.

    Raises
    ------
    ValueError
        If the file is damaged, inconsistent, of another kind, or from a newer version.
    """
    damaged = f"The saved fit {path} is damaged"
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}, or is not JSON from SkewTMixture.save: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved SkewTMixture: its format is not {FORMAT!r}.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{damaged}: its version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer pymc-skewt; this one reads up to "
            f"version {VERSION}. Upgrade pymc-skewt to load it."
        )
    held = document.get("class", "SkewTMixture")
    if held != class_name(cls):
        raise ValueError(f"{path} holds a fit of {held!s:.40}. Read it with that class's load.")
    try:
        estimator = _restore(cls, document)
        _restore_output(estimator, document.get("output"))
        if document["checksum"] not in (None, _checksum(document, version)):
            raise ValueError(
                "its content does not match its checksum. If it was edited on purpose, set "
                '"checksum" to null'
            )
    except RecursionError:
        raise ValueError(f"{damaged}: its values are nested too deeply.") from None
    except KeyError as error:
        raise ValueError(f"{damaged}: it lacks {error}.") from None
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(f"{damaged}: {str(error).rstrip('.')}.") from None
    return estimator


def _checksum(content: dict[str, Any], version: int) -> str:
    text = json.dumps([content["options"], content["fitted"]], sort_keys=True)
    if version > 1:  # JSON has one kind of number, and other programs rewrite 202.0 as 202
        text = json.dumps(json.loads(text, parse_int=_number, parse_float=_number))
    return hashlib.sha256(text.encode()).hexdigest()


def _number(text: str) -> float | int:
    number = int(text) if text.lstrip("-").isdigit() else float(text)
    return int(number) if number % 1 == 0 else number


def _restore(cls: type[Estimator], content: dict[str, Any]) -> Estimator:
    parts = {name: content[name] for name in ("options", "fitted")}
    check_arrays(parts)
    estimator = decode({"type": "estimator", "class": class_name(cls), **parts}, cls)
    CHECKS[class_name(cls)](vars(estimator))
    estimator._upgrade()
    return estimator


def _restore_output(estimator: BaseEstimator, output: Any) -> None:
    if output is not None:
        check_choice("output", output, _OUTPUTS)
        estimator._sklearn_output_config = {"transform": output}


def _write_atomically(path: Path, text: str) -> None:
    # Write through a symbolic link, and beside the target, since a rename cannot cross disks.
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}: it is a folder or a device. Give a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        _remove(temporary)


def _remove(temporary: Path) -> None:
    """Remove a file that was not renamed. Windows refuses while it is read-only."""
    with suppress(OSError):  # the error that matters is the one that left the file behind
        temporary.chmod(stat.S_IREAD | stat.S_IWRITE)
    with suppress(OSError):
        temporary.unlink()
