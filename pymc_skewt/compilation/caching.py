"""Numba's disk cache, made to notice damage and changed callees, and to work when read-only."""

import hashlib
import inspect
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from numba.core import caching

_PACKAGE = Path(__file__).parents[1]
# The packages that are mostly compiled code. Each calls only those before it.
_LAYERS = ("compilation", "tcdf", "density")
_COMPILES = b"jit import"  # any other module that defines compiled code says so
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Older releases of Numba keep this name private.
_IN_TREE: Any = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator


def _package_of(path: Path) -> str:
    return Path(path.relative_to(_PACKAGE).parts[0]).stem if path.is_relative_to(_PACKAGE) else ""


@cache
def sources_digest(package: str) -> str:
    """Digest every source that the compiled code of one of our packages can take in."""
    on_top = package not in _LAYERS
    layers = _LAYERS if on_top else _LAYERS[: _LAYERS.index(package) + 1]
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if _package_of(path) in layers or (on_top and _COMPILES in source):
            digest.update(source)
    return digest.hexdigest()[:12]


def _is_whole(path: str) -> bool:
    """Tell whether a file exists, and ends with the checksum of the rest of it."""
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError:
        return False
    return hashlib.sha256(content[:-_CHECKSUM_BYTES]).digest() == content[-_CHECKSUM_BYTES:]


class _CheckedFiles(caching.IndexDataCacheFile):
    """A function's index and machine code. A damaged file counts as missing, and is rewritten.

    A full disk or a crash leaves files empty or cut short, and damaged code could even run.
    """

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue())
            file.write(hashlib.sha256(content.getvalue()).digest())  # pickle stops before this

    def _load_index(self) -> dict[Any, str]:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # An index is written before its code. If that fails, the name may hold other code.
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None


class _CheckedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


class _ReadOnlyLocator(_IN_TREE):
    """The package's own `__pycache__`, just when Numba passes it over for not being writable."""

    def ensure_cache_path(self) -> None:
        try:
            super().ensure_cache_path()
        except OSError:
            return
        raise FileExistsError("a writable folder is Numba's to use or to pass over")


class _ReadOnlyImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_ReadOnlyLocator,)


class _ReadOnlyCache(_CheckedCache):
    _impl_class = _ReadOnlyImpl


class DiskCache(caching.NullCache):
    """One function's cache. With no folder to use, the function is compiled in each process."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
        # Numba checks only the file that defines a function, not those of the functions it calls.
        # It names cache files after the qualified name, so a digest there retires stale code.
        digest = sources_digest(_package_of(Path(inspect.getfile(function))))
        function.__qualname__ = f"{function.__name__}_{digest}"
        self._function, self._on_miss = function, on_miss

    @cached_property
    def _stores(self) -> list[Any]:
        stores = []
        for kind in (_ReadOnlyCache, _CheckedCache):
            with suppress(RuntimeError):  # it has no folder
                stores.append(kind(self._function))
        return stores

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None."""
        for store in self._stores:
            with suppress(OSError):  # another user's files
                found = store.load_overload(sig, target_context)
                if found is not None:
                    return found
        self._on_miss()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep the compiled function, if there is room for it."""
        for store in self._stores:
            with suppress(OSError):
                store.save_overload(sig, cres)
