"""Signals such as Ctrl-C, while compiling and in compiled code, and warnings from the latter."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_handlers: dict[Any, Any] = {}  # those that are set aside
_waiting: list[int] = []


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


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
            if callable(handler := signal.getsignal(number)):
                _handlers[number] = handler
                signal.signal(number, lambda number, _frame: _waiting.append(number))
        yield
    finally:
        handlers = _handlers.copy()
        _handlers.clear()
        for number, handler in handlers.items():
            signal.signal(number, handler)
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
