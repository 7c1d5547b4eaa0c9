"""Call a compiled function from Numba code by name, rather than by copying it in.

Numba optimises a copy of each callee again in every caller, and PyTensor nests three callers. For
the density's kernels that is a third of a model's compile time.
"""

from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from pymc_skewt.compilation.signals import check_signals

_holds_the_gil = types.ExternalFunction("PyGILState_Check", types.int32())


@register_jitable
def answer_signals() -> None:
    """Run a pending signal's handler, unless this thread would have to wait for the GIL.

    Numba would run it while it hands a function's results to Python, and raise a SystemError.
    """
    if _holds_the_gil():
        check_signals()


@cache
def linked(kernel: Any, ranks: tuple[int, ...]) -> Any:
    """Return a stand-in for ``kernel`` that takes one tuple of C-contiguous float64 arrays.

    Code that calls it may be cached on disk, if each process calls this before it runs that code.
    """
    argument_types = tuple(types.Array(types.float64, rank, "C") for rank in ranks)
    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    result_type = compiled.signature.return_type
    symbol = f"pymc_skewt_{kernel.py_func.__name__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(result_type, argument_types)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        arrays = cgutils.unpack_tuple(builder, arguments[0])
        status, result = convention.call_function(
            builder, function, result_type, argument_types, arrays
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing_context: Any, arrays: Any) -> Any:
        return result_type(types.Tuple(argument_types)), generate

    return call
