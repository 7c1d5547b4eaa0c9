"""A Numba type for eight doubles, so that inner loops are vector code by construction.

LLVM maps the type to one AVX-512 register, two of AVX2 or four of NEON. Arithmetic, comparisons
and the primitives below take vectors or plain floats, so each formula is written once for both.
An auto-vectoriser would not do: the loops are short, and it gives up at the first libm call.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import compiled

LANES = 8

#: In annotations: a float, or a vector of LANES floats.
Real: TypeAlias = Any

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_FRACTION_BITS = 52


class _VectorType(types.Type):
    """LANES doubles."""


class _MaskType(types.Type):
    """LANES booleans, the result of comparing vectors."""


_vector, _mask = _VectorType("skewt_vector"), _MaskType("skewt_mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_model(_MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.IntType(1), LANES))


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _lower(operands: tuple[Any, ...], emit: Callable[..., Any], result: Any = None) -> Any:
    """Type and lower an elementwise operation: it is a vector one if any operand is."""
    wide = _vector in operands or _mask in operands

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if isinstance(kind, types.Number):
                value = context.cast(builder, value, kind, types.float64)
                value = _splat(builder, value) if wide else value
            values.append(value)
        return emit(builder, *values)

    return (result or (_vector if wide else types.float64))(*operands), codegen


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = f"v{LANES}f64" if kind == _VECTOR else "f64"
        signature = ir.FunctionType(kind, [kind] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.{suffix}")
        return builder.call(function, values)

    return emit


def _register_operator(symbols: list[Any], emit: Callable[..., Any], result: Any = _vector) -> None:
    def typer(a: Any, b: Any) -> Any:
        fit = all(kind == _vector or isinstance(kind, types.Number) for kind in (a, b))
        return result if fit and _vector in (a, b) else None

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lower(signature.args, emit)[1](context, builder, signature, values)

    for symbol in symbols:
        type_callable(symbol)(lambda _context: typer)
        for operands in [(_vector, _vector), (_vector, types.Number), (types.Number, _vector)]:
            lower_builtin(symbol, *operands)(codegen)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


_register_operator([operator.add, operator.iadd], _arithmetic("fadd"))
_register_operator([operator.sub, operator.isub], _arithmetic("fsub"))
_register_operator([operator.mul, operator.imul], _arithmetic("fmul"))
_register_operator([operator.truediv, operator.itruediv], _arithmetic("fdiv"))
_register_operator([operator.lt], lambda builder, a, b: builder.fcmp_ordered("<", a, b), _mask)
_register_operator([operator.gt], lambda builder, a, b: builder.fcmp_ordered(">", a, b), _mask)


type_callable(operator.neg)(lambda _context: lambda a: _vector if a == _vector else None)
lower_builtin(operator.neg, _vector)(lambda _c, builder, _s, values: builder.fneg(values[0]))


@intrinsic
def sqrt(_context: Any, x: Real) -> Real:
    """Square root."""
    return _lower((x,), _llvm("llvm.sqrt"))


@intrinsic
def absolute(_context: Any, x: Real) -> Real:
    """Absolute value."""
    return _lower((x,), _llvm("llvm.fabs"))


@intrinsic
def floor(_context: Any, x: Real) -> Real:
    """Round down."""
    return _lower((x,), _llvm("llvm.floor"))


@intrinsic
def fma(_context: Any, a: Real, b: Real, c: Real) -> Real:
    """Return a * b + c, rounded once."""
    return _lower((a, b, c), _llvm("llvm.fma"))


@intrinsic
def where(_context: Any, condition: Any, yes: Real, no: Real) -> Real:
    """Choose lane by lane."""
    return _lower((condition, yes, no), lambda builder, *values: builder.select(*values))


@intrinsic
def maximum(_context: Any, a: Real, b: Real) -> Real:
    """Return the larger one, or `b` if either is NaN."""
    return _lower((a, b), lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))


@intrinsic
def minimum(_context: Any, a: Real, b: Real) -> Real:
    """Return the smaller one, or `b` if either is NaN."""
    return _lower((a, b), lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))


@intrinsic
def like(_context: Any, model: Real, value: float) -> Real:
    """Return `value` as a float or a vector, whichever `model` is."""
    return _lower((model, value), lambda _builder, _model, value: value)


@intrinsic
def broadcast(_context: Any, value: float) -> Real:
    """Return a vector with `value` in every lane."""
    return _vector(types.float64), lambda _c, builder, _s, values: _splat(builder, values[0])


def _as_bits(builder: Any, x: Any) -> tuple[Any, Callable[[int], Any]]:
    """Return the bits of x, and a maker of integer constants of that type."""
    if x.type == _VECTOR:
        kind = ir.VectorType(_INT64, LANES)
        return builder.bitcast(x, kind), lambda n: ir.Constant(kind, [n] * LANES)
    return builder.bitcast(x, _INT64), _INT64


@intrinsic
def low_bits_to_exponent(_context: Any, x: Real) -> Real:
    """Map 2**52 + 1023 + k to 2**k."""

    def emit(builder: Any, x: Any) -> Any:
        bits, constant = _as_bits(builder, x)
        return builder.bitcast(builder.shl(bits, constant(_FRACTION_BITS)), x.type)

    return _lower((x,), emit)


@intrinsic
def exponent_to_low_bits(_context: Any, x: Real) -> Real:
    """Map a positive x in [2**k, 2**(k+1)) to 2**52 + 1023 + k."""

    def emit(builder: Any, x: Any) -> Any:
        bits, constant = _as_bits(builder, x)
        exponent = builder.lshr(bits, constant(_FRACTION_BITS))
        two_to_52 = constant((1023 + _FRACTION_BITS) << _FRACTION_BITS)
        return builder.bitcast(builder.or_(exponent, two_to_52), x.type)

    return _lower((x,), emit)


def _fold(combine: Callable[..., Any]) -> Any:
    def codegen(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = [builder.extract_element(arguments[0], _INT32(i)) for i in range(LANES)]
        while len(lanes) > 1:
            half = len(lanes) // 2
            lanes = [combine(builder, lanes[i], lanes[i + half]) for i in range(half)]
        return lanes[0]

    return types.float64(_vector), codegen


@intrinsic
def lane_sum(_context: Any, x: Real) -> Any:
    """Add up the lanes, in a fixed order."""
    return _fold(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def lane_max(_context: Any, x: Real) -> Any:
    """Return the largest lane."""
    return _fold(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def lane_flags(_context: Any, condition: Any) -> Any:
    """Return an integer whose bit i is set if the condition holds in lane i."""

    def codegen(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), _INT64)

    return types.int64(_mask), codegen


def _address(context: Any, builder: Any, kind: Any, array: Any, block: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(block, block.type(LANES))])
    return builder.bitcast(start, _VECTOR.as_pointer())


@compiled
def aligned(size: int) -> np.ndarray:
    """Return room for `size` doubles, placed so that no vector straddles two cache lines."""
    padded = np.empty(size + LANES)
    return padded[-np.intp(padded.ctypes.data) // padded.itemsize % LANES :]


def _holds_vectors(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(_context: Any, array: Any, block: Any) -> Real:
    """Read vector number `block` of a contiguous array: array.flat[LANES * block:][:LANES]."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_VECTOR)

    return (_vector(array, types.intp), codegen) if _holds_vectors(array) else None


def constant_vectors(name: str, array: np.ndarray) -> Any:
    """Return a `load` for a fixed array. Numba would not align it, which doubles a load's cost."""
    content = bytearray(np.asarray(array, float).tobytes())

    def codegen(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = builder.module.globals.get(name)
        if data is None:
            data = cgutils.global_constant(builder.module, name, cgutils.make_bytearray(content))
            data.align = LANES * 8
        address = builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), values)
        return builder.load(address, align=data.align)

    return intrinsic(lambda _context, block: (_vector(types.intp), codegen))


def _lane_addresses(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    data = context.make_array(kind)(context, builder, values[0]).data
    start, stride, last = values[1:4]
    addresses = []
    for lane in map(last.type, range(LANES)):
        step = builder.select(builder.icmp_signed("<", last, lane), last, lane)
        addresses.append(builder.gep(data, [builder.add(start, builder.mul(stride, step))]))
    return addresses


def _read_lanes(builder: Any, addresses: list[Any]) -> Any:
    result = ir.Constant(_VECTOR, None)
    for lane, address in enumerate(addresses):
        result = builder.insert_element(result, builder.load(address), _INT32(lane))
    return result


@intrinsic
def gather(_context: Any, array: Any, start: Any, stride: Any, last: Any) -> Real:
    """Read array.flat[start + stride * lane] of a contiguous array; lanes past `last` repeat it."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _read_lanes(builder, _lane_addresses(context, builder, array, values))

    return (_vector(array, *[types.intp] * 3), codegen) if _holds_vectors(array) else None


def _taken_addresses(context: Any, builder: Any, kind: Any, index: Any, values: Any) -> list[Any]:
    source, offset, stride, indices, first = values
    data, one = context.make_array(kind)(context, builder, source).data, first.type(1)
    size = context.make_array(index)(context, builder, indices).nitems
    last = builder.sub(builder.sub(size, one), first)
    places = _lane_addresses(context, builder, index, (indices, first, one, last))
    steps = [builder.mul(stride, builder.load(place)) for place in places]
    return [builder.gep(data, [builder.add(offset, step)]) for step in steps]


@intrinsic
def take(_context: Any, array: Any, offset: Any, stride: Any, index: Any, first: Any) -> Real:
    """Read array.flat[offset + stride * index[first + lane]]; lanes past the end repeat it."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _read_lanes(builder, _taken_addresses(context, builder, array, index, values))

    signature = _vector(array, types.intp, types.intp, index, types.intp)
    return (signature, codegen) if _holds_vectors(array) else None


@intrinsic
def scatter(_context: Any, array: Any, start: Any, stride: Any, last: Any, value: Real) -> Any:
    """Write the lanes up to `last` to where `gather` reads them."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        addresses = _lane_addresses(context, builder, array, values)
        for lane in reversed(range(LANES)):  # lane `last` overwrites those past it
            builder.store(builder.extract_element(values[4], _INT32(lane)), addresses[lane])

    signature = types.none(array, *[types.intp] * 3, _vector)
    return (signature, codegen) if _holds_vectors(array) else None


def _emit_transposed(builder: Any, addresses: list[Any]) -> list[Any]:
    """Read a vector at each of LANES addresses, and transpose them by perfect shuffles."""
    half, order = LANES // 2, ir.VectorType(_INT32, LANES)
    weaves = [order([s + i // 2 + i % 2 * LANES for i in range(LANES)]) for s in (0, half)]
    rows = [builder.load(address, align=8, typ=_VECTOR) for address in addresses]
    for _ in range(half.bit_length()):
        rows = [
            builder.shuffle_vector(rows[i], rows[i + half], weave)
            for i in range(half)
            for weave in weaves
        ]
    return rows


@intrinsic
def transpose(_context: Any, array: Any, source: Any, stride: Any, target: Any) -> Any:
    """Write lane j of vector `source + stride * i` to lane i of vector `target + j`."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        def at(first: Any, stride: Any, i: int) -> Any:
            block = builder.add(first, builder.mul(stride, first.type(i)))
            return _address(context, builder, array, values[0], block)

        rows = _emit_transposed(builder, [at(values[1], values[2], i) for i in range(LANES)])
        for i, row in enumerate(rows):
            builder.store(row, at(values[3], values[3].type(1), i), align=8)

    return (types.none(array, *[types.intp] * 3), codegen) if _holds_vectors(array) else None


@intrinsic
def take_square(
    _context: Any, array: Any, offset: Any, stride: Any, index: Any, first: Any, out: Any, at: Any
) -> Any:
    """`take` at LANES offsets in a row, into the vectors of `out` from number `at` on."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        starts = _taken_addresses(context, builder, array, index, values[:5])
        vectors = [builder.bitcast(start, _VECTOR.as_pointer()) for start in starts]
        for i, column in enumerate(_emit_transposed(builder, vectors)):
            block = builder.add(values[6], values[6].type(i))
            builder.store(column, _address(context, builder, out, values[5], block), align=8)

    signature = types.none(array, types.intp, types.intp, index, types.intp, out, types.intp)
    return (signature, codegen) if _holds_vectors(array) and _holds_vectors(out) else None


@intrinsic
def pointer(_context: Any, array: Any, block: Any) -> Any:
    """Return the address of vector number `block`. It does not keep the array alive."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(_address(context, builder, array, *values), _DOUBLE.as_pointer())

    signature = types.CPointer(types.float64)(array, types.intp)
    return (signature, codegen) if _holds_vectors(array) else None


@intrinsic
def store(_context: Any, array: Any, block: Any, value: Real) -> Any:
    """Write vector number `block` of a contiguous array."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return (types.none(array, types.intp, _vector), codegen) if _holds_vectors(array) else None


@intrinsic
def add_to(_context: Any, array: Any, block: Any, value: Real) -> Any:
    """Add to vector number `block` of a contiguous array."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        old = builder.load(address, align=8, typ=_VECTOR)
        builder.store(builder.fadd(old, values[2], flags=("contract",)), address, align=8)

    return (types.none(array, types.intp, _vector), codegen) if _holds_vectors(array) else None


def _emit_polynomial(builder: Any, terms: list[Any], x: Any) -> Any:
    """Four interleaved Horner chains in x**4 keep the multipliers busy; a single one would wait."""
    terms = [term if term.type == x.type else _splat(builder, term) for term in terms]

    def horner(terms: list[Any], x: Any) -> Any:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = _llvm("llvm.fmuladd")(builder, total, x, term)
        return total

    square = builder.fmul(x, x)
    fourth = builder.fmul(square, square)
    a, b, c, d = (horner(terms[start::4], fourth) for start in range(4))
    return horner([horner([a, b], x), horner([c, d], x)], square)


@intrinsic
def polynomial(_context: Any, coefficients: Any, x: Real) -> Real:
    """Evaluate sum(coefficients[k] * x**k) for a tuple of coefficients."""

    def codegen(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _emit_polynomial(builder, cgutils.unpack_tuple(builder, values[0]), values[1])

    return x(coefficients, x), codegen


def stored_polynomial(count: int) -> Any:
    """Return a `polynomial` of `count` terms that are in memory, from number `first` at `address`.

    They are floats or vectors, whichever `model` is.
    """

    @intrinsic
    def evaluate(_context: Any, address: Any, model: Real, first: Any, x: Real) -> Real:
        def codegen(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            kind = values[1].type
            start = builder.gep(builder.bitcast(values[0], kind.as_pointer()), [values[2]])
            terms = [builder.load(builder.gep(start, [_INT32(k)]), align=8) for k in range(count)]
            return _emit_polynomial(builder, terms, values[3])

        return x(address, model, types.intp, x), codegen

    return evaluate
