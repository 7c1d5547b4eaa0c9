"""Compiler options and the disk cache, the same for all compiled code in the package."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

# "contract" allows fused multiply-adds and nothing else: NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

#: A function that only compiled code calls.
compiled: Decorator = register_jitable(**_OPTIONS)
#: The same, merged into its caller, so that vectors stay in registers. It counts no references
#: to its arrays, which would cost more than its arithmetic, and so cannot allocate any.
inlined: Decorator = register_jitable(forceinline=True, _nrt=False, **_OPTIONS)
#: The same, with every operation rounded as written, for error-free transformations.
unfused: Decorator = register_jitable(error_model="numpy", fastmath=False)


@cache
def _sources_digest() -> str:
    here = Path(__file__).parent
    digest = hashlib.sha256()
    for path in [*sorted(here.glob("*.py")), here.parent / "density.py"]:
        if path.exists():
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _with_cache(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # Numba checks only the file that defines a function, not those of the functions it calls.
    # It names cache files after the qualified name, so a digest there retires stale code.
    function.__qualname__ = f"{function.__name__}_{_sources_digest()}"
    try:
        return decorator(cache=True, **_OPTIONS)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(**_OPTIONS)(function)  # no folder is writable: compile in memory


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that Python calls: compiled on first use, cached, free of the GIL."""
    return _with_cache(lambda **options: numba.njit(nogil=True, **options), function)


def c_function(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile a function with a C interface now, or load it from the disk cache."""
    return _with_cache(lambda **options: numba.cfunc(signature, **options), function)
