"""Numba's disk cache, made to notice a change in a callee and to work in a read-only install."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from numba.core import caching

_PACKAGE = Path(__file__).parents[1]
# The packages that are mostly compiled code. Each calls only those before it.
_LAYERS = ("compilation", "tcdf", "density")
_COMPILES = b"jit import"  # any other module that defines compiled code says so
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


class _ReadOnlyCache(caching.FunctionCache):
    _impl_class = _ReadOnlyImpl

    def save_overload(self, sig: Any, data: Any) -> None:
        pass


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
        for kind in (_ReadOnlyCache, caching.FunctionCache):
            with suppress(RuntimeError):  # it has no folder
                stores.append(kind(self._function))
        return stores

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None."""
        for store in self._stores:
            with suppress(OSError):  # another user's files
                if (found := store.load_overload(sig, target_context)) is not None:
                    return found
        self._on_miss()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep the compiled function, if there is room for it."""
        for store in self._stores:
            with suppress(OSError):
                store.save_overload(sig, cres)
