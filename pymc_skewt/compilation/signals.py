"""Signals such as Ctrl-C, while compiling and in compiled code, and warnings from the latter."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_SIGACTION_BYTES = 512  # room for any system's `struct sigaction`, which is copied and never read

_handlers: dict[Any, Any] = {}  # those that are set aside
_waiting: list[int] = []


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _system_handler_kept(number: int) -> Iterator[None]:
    """Put back what the operating system does with a signal, which `signal.signal` overwrites.

    A library such as polars installs its handler from C, in front of Python's and unknown to it.
    """
    if os.name == "posix":
        sigaction = ctypes.CDLL(None).sigaction
        action = (ctypes.c_void_p * (_SIGACTION_BYTES // ctypes.sizeof(ctypes.c_void_p)))()
        known = sigaction(int(number), None, action) == 0
        try:
            yield
        finally:
            if known:
                sigaction(int(number), action, None)
    else:
        address = ctypes.c_void_p
        read = ctypes.PYFUNCTYPE(address, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        write = ctypes.PYFUNCTYPE(address, ctypes.c_int, address)(("PyOS_setsig", ctypes.pythonapi))
        handler = read(number)
        try:
            yield
        finally:
            write(number, handler)


def _set_python_handler(number: int, handler: Any) -> None:
    with _system_handler_kept(number):
        signal.signal(number, handler)


@contextmanager
def held() -> Iterator[None]:
    """Keep signals until `deliver` or the end.

    An exception at an arbitrary point of the compiler is lost if LLVM has called back into Python
    there, and can leave Numba's tables half filled.
    """
    if _handlers or not _in_main_thread():
        yield
        return
    try:
        for number in signal.valid_signals():
            handler = signal.getsignal(number)
            if callable(handler):
                _handlers[number] = handler
                _set_python_handler(number, lambda number, _frame: _waiting.append(number))
        yield
    finally:
        handlers = _handlers.copy()
        _handlers.clear()
        for number, handler in handlers.items():
            _set_python_handler(number, handler)
        _run(handlers)


def deliver() -> None:
    """Run the handlers of the signals that have been kept, at a point where they may raise."""
    if _in_main_thread():
        _run(_handlers)


def _run(handlers: dict[int, Any]) -> None:
    numbers = dict.fromkeys(_waiting)
    _waiting.clear()
    for number in numbers:
        handlers[number](number, None)


def emit_with_gil(context: Any, builder: Any, emit: Any) -> None:
    """Emit a call into Python. `emit(api)` gives whether it raised; if so, the caller does too."""
    api = context.get_python_api(builder)
    state = api.gil_ensure()
    raised = emit(api)
    api.gil_release(state)
    with cgutils.if_unlikely(builder, raised):
        context.call_conv.return_exc(builder)


@intrinsic
def check_signals(_context: Any) -> Any:
    """In compiled code, run the handlers of pending signals, and raise what they raise."""

    def codegen(context: Any, builder: Any, _signature: Any, _values: Any) -> None:
        def call(name: str, result: Any) -> Any:
            kind = ir.FunctionType(result, [])
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            return cgutils.is_not_null(builder, builder.call(function, []))

        # A thread that Python does not know gets no signals, and its owner may hold the GIL.
        with builder.if_then(call("PyGILState_GetThisThreadState", cgutils.voidptr_t)):
            emit_with_gil(context, builder, lambda _api: call("PyErr_CheckSignals", ir.IntType(32)))

    return types.none(), codegen


def warner(message: str) -> Any:
    """Return a function with which compiled code gives this RuntimeWarning."""

    def codegen(context: Any, builder: Any, _signature: Any, _values: Any) -> None:
        def emit(api: Any) -> Any:
            kind = ir.FunctionType(ir.IntType(32), [api.pyobj, api.cstring, api.py_ssize_t])
            warn = cgutils.get_or_insert_function(builder.module, kind, "PyErr_WarnEx")
            text = context.insert_const_string(builder.module, message)
            category = api.get_c_object("PyExc_RuntimeWarning")
            return cgutils.is_not_null(
                builder, builder.call(warn, [category, text, api.py_ssize_t(1)])
            )

        emit_with_gil(context, builder, emit)

    return intrinsic(lambda _context: (types.none(), codegen))
