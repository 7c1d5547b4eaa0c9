"""How all compiled code in the package is compiled, and what keeps that short.

Left to itself, Numba optimises a function and makes machine code of it, and then does both again
inside each caller. Here a function that only compiled code calls stays unoptimised until it reaches
an `entry_point`, and a `separate` one is never copied into a caller at all.
"""

import ctypes
import gc
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, codegen, compiler, registry, types
from numba.extending import lower_builtin, type_callable

from . import signals
from .caching import DiskCache

# "contract" allows fused multiply-adds and nothing else: NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

Function = Callable[..., Any]
Decorator = Callable[[Function], Function]


class _Fragment(codegen.JITCodeLibrary):
    """Code that is only ever linked into a caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register(function: Function, signature_for: Function, emit: Function) -> Function:
    """Let compiled code call `function`, which stays what it is to Python."""
    parameters = inspect.signature(function)

    def typer(*given: Any, **named: Any) -> Any:
        return signature_for(tuple(map(types.unliteral, parameters.bind(*given, **named).args)))

    typer.pysig = parameters  # type: ignore[attr-defined]
    type_callable(function)(lambda _context: typer)
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _subroutine(**options: Any) -> Decorator:
    def decorate(function: Function) -> Function:
        @cache
        def build(arguments: tuple[Any, ...]) -> Any:
            signals.deliver()
            target, flags = registry.cpu_target, compiler.Flags()
            target.options.parse_as_flags(flags, {"nopython": True} | _NO_WRAPPERS | options)
            flags.no_compile, flags.enable_pyobject = True, False
            contexts = target.typing_context, target.target_context
            library = _Fragment(target.target_context.codegen(), function.__name__)
            result = compiler.compile_extra(
                *contexts, function, arguments, None, flags, {}, library
            )
            signals.deliver()
            return result

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = build(signature.args)
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return _register(function, lambda arguments: build(arguments).signature, emit)

    return decorate


#: A function that only compiled code calls. Its parameters can have no defaults.
compiled: Decorator = _subroutine(forceinline=False, _nrt=True, **_OPTIONS)
#: The same, merged into its caller, so that vectors stay in registers. It counts no references
#: to its arrays, which would cost more than its arithmetic, and so cannot allocate or return any.
inlined: Decorator = _subroutine(forceinline=True, _nrt=False, **_OPTIONS)


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print("pymc-skewt: compiling for this machine; later runs reuse it.", file=sys.stderr)


def require_compiler() -> None:
    """Refuse to go on if Numba is switched off: the vector code has no meaning in plain Python."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymc-skewt's kernels cannot run while NUMBA_DISABLE_JIT is set. Unset it and restart "
            "Python. To debug a function of your own, call its `py_func`."
        )


def _switched_off(function: Function) -> Any:
    """Stand in for a dispatcher, so that the package can still be imported."""

    def refuse(*_arguments: Any) -> None:
        require_compiler()
        raise RuntimeError("NUMBA_DISABLE_JIT was set at pymc-skewt's import. Restart Python.")

    vars(refuse).update(compile=refuse, py_func=function)
    return refuse


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collect no garbage. A compiler makes millions of objects, and each collection walks all."""
    collecting = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if collecting:
            gc.enable()


def _dispatcher(function: Function, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return _switched_off(function)
    dispatcher = numba.njit(**options, **_OPTIONS)(function)
    dispatcher._cache = DiskCache(function, _announce)
    compile_or_load = dispatcher.compile

    def guarded(signature: Any) -> Any:
        with collector_paused(), signals.held():
            return compile_or_load(signature)

    dispatcher.compile = guarded
    return dispatcher


def entry_point(function: Function) -> Function:
    """Make a function that Python calls: compiled on first use, cached, free of the GIL.

    It must return nothing, a number or one array. Numba runs Python code to hand over an array,
    and crashes if a signal's handler raises there in the middle of a tuple.
    """
    return _dispatcher(function, nogil=True, no_cfunc_wrapper=True)


class _Link(ctypes.Structure):
    """What the callers of a `separate` function find under its symbol."""

    _fields_ = (("address", ctypes.c_void_p), ("load", ctypes.py_object))


_links: list[_Link] = []  # machine code refers to them for as long as the process lives


def separate(*arguments: Any) -> Decorator:
    """Make a function of these Numba types that compiled code calls, and that returns nothing.

    It is compiled, or read from the cache, when a call first reaches it. Callers know it by a
    symbol and not by an address, so they can be cached too.
    """
    signature = types.none(*arguments)

    def decorate(function: Function) -> Function:
        symbol = f"{function.__module__}.{function.__name__}".replace(".", "_")
        dispatcher = _dispatcher(function, **_NO_WRAPPERS)

        def load() -> None:
            dispatcher.compile(signature)
            result = dispatcher.overloads[signature.args]
            link.address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(types.none, arguments)
            address = _emit_address(context, builder, symbol, kind)
            status, result = context.call_conv.call_function(
                builder, address, types.none, arguments, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        link = _Link(None, load)
        _links.append(link)
        binding.add_symbol(symbol, ctypes.addressof(link))
        return _register(function, lambda _arguments: signature, emit)

    return decorate


def _emit_address(context: Any, builder: Any, symbol: str, kind: Any) -> Any:
    """Emit code that reads a link's address, after calling its `load` if it has none yet."""
    link = builder.module.globals.get(symbol) or ir.GlobalVariable(
        builder.module, ir.ArrayType(cgutils.voidptr_t, 2), symbol
    )
    address, load = (cgutils.gep_inbounds(builder, link, 0, field) for field in range(2))

    def call_load(api: Any) -> Any:
        result = api.call_function_objargs(builder.bitcast(builder.load(load), api.pyobj), [])
        api.decref(result)
        return cgutils.is_null(builder, result)

    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        signals.emit_with_gil(context, builder, call_load)
    return builder.bitcast(builder.load(address), kind.as_pointer())
