"""A SIMD vector for kernels: 16 float32 lanes, or 8 complex64 with real and imaginary parts interleaved.

LLVM's loop vectoriser gives up on complex arithmetic and on short loops, so the hot kernels say what they mean. LLVM
splits a vector into whatever registers the machine has. ``+ - * /`` work lane by lane, with a real scalar on either
side too. Offsets count elements of a C-contiguous float32 or complex64 array as if it were flat. Like numba's own
indices, they are checked only with ``NUMBA_BOUNDSCHECK=1`` in the environment.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import config, extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

FLOATS = 16
LARGEST = 1e15  # that `finite` lets pass

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_INTS = ir.VectorType(_INT, FLOATS)
_FUSE = ("contract",)
intrinsic: Any = extending.intrinsic  # numba's own annotation counts the typing context as an argument


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _constant(*pattern: float, kind: Any = _VECTOR) -> Any:
    return ir.Constant(kind, list(pattern) * (FLOATS // len(pattern)))


def _shuffle(builder: Any, first: Any, order: Iterable[int], second: Any = None) -> Any:
    return builder.shuffle_vector(first, first if second is None else second, ir.Constant(_INTS, list(order)))


def _spread(builder: Any, value: Any, kind: Any = _VECTOR) -> Any:
    return _shuffle(builder, builder.insert_element(ir.Constant(kind, ir.Undefined), value, _INT(0)), [0] * FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A real scalar goes to every lane, and a complex one to every pair."""
    if kind == _lanes:
        return value
    if isinstance(kind, types.Complex):
        parts = context.make_complex(builder, types.complex64, context.cast(builder, value, kind, types.complex64))
        order = [lane % 2 * FLOATS for lane in range(FLOATS)]
        return _shuffle(builder, _spread(builder, parts.real), order, _spread(builder, parts.imag))
    return _spread(builder, context.cast(builder, value, kind, types.float32))


def _operation(build: Callable[..., Any], result: Any = _lanes) -> Any:
    """A function for kernels, of vectors or scalars, whose code ``build(builder, *vectors)`` writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(_as_vector(context, builder, *item) for item in zip(values, signature.args)))

    typers: dict[int, Callable[..., Any]] = {
        1: lambda _, a: (result(a), generate),
        2: lambda _, a, b: (result(a, b), generate),
        4: lambda _, a, b, c, d: (result(a, b, c, d), generate),
    }
    return intrinsic(typers[build.__code__.co_argcount - 1])


def _operand(kind: Any) -> bool:
    return kind == _lanes or isinstance(kind, types.Integer | types.Float)


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) and _operand(left) and _operand(right) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(context, builder, *item) for item in zip(values, signature.args))
        return getattr(builder, instruction)(left, right, flags=_FUSE)

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(symbol, *kinds)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def _memory(result: Any, masked: bool) -> Callable[..., Any]:
    """The typer's answer for a load, or a store of the last argument: (array, offset[, count][, vector])."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, offset = signature.args[0], values[1]
        array = context.make_array(kind)(context, builder, values[0])
        whole = offset.type(FLOATS // 2 if kind.dtype == types.complex64 else FLOATS)
        count = values[2] if masked else whole
        if config.BOUNDSCHECK:
            some = builder.select(builder.icmp_signed("<", count, whole), count, whole)
            _check_bounds(context, builder, offset, some, array.nitems)
        address = builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())
        if result == _lanes and not masked:
            return builder.load(address, align=4)
        if not masked:
            builder.store(values[-1], address, align=4)
            return None
        if result == _lanes:
            elements = ir.Constant(_INTS, [lane * whole.constant // FLOATS for lane in range(FLOATS)])
            mask = builder.icmp_signed("<", elements, _spread(builder, builder.trunc(count, _INT), _INTS))
            return _call(builder, "llvm.masked.load.v16f32.p0v16f32", _VECTOR, address, _INT(4), mask, _constant(0.0))
        with builder.if_else(builder.icmp_signed(">=", count, whole), likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(values[-1], address, align=4)
            with some_lanes:
                _store_in_pieces(builder, values[-1], address, count, FLOATS // whole.constant)
        return None

    def answer(array: Any, *rest: Any) -> Any:
        if isinstance(array, types.Array) and array.layout == "C" and array.dtype in (types.float32, types.complex64):
            return result(array, *rest), generate
        return None

    return answer


def _store_in_pieces(builder: Any, vector: Any, address: Any, count: Any, floats: int) -> None:
    """Store ``count`` elements of so many ``floats``, as a half, a quarter and so on. A masked store is far slower."""
    count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
    for size in (size for size in (8, 4, 2, 1) if size >= floats):
        kind = ir.VectorType(ir.FloatType(), size)
        piece = builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, size), list(range(size))))
        wanted = builder.icmp_signed("!=", builder.and_(count, count.type(size // floats)), count.type(0))
        address = builder.bitcast(address, kind.as_pointer())
        with builder.if_then(wanted):
            builder.store(piece, address, align=4)
        address = builder.gep(address, [builder.zext(wanted, _INT)])
        vector = builder.select(
            wanted, _shuffle(builder, vector, ((lane + size) % FLOATS for lane in range(FLOATS))), vector
        )


def _check_bounds(context: Any, builder: Any, offset: Any, count: Any, size: Any) -> None:
    zero, end = offset.type(0), builder.add(offset, count)
    outside = builder.or_(builder.icmp_signed("<", offset, zero), builder.icmp_signed(">", end, size))
    with cgutils.if_unlikely(builder, builder.and_(outside, builder.icmp_signed(">", count, zero))):
        context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    return _memory(_lanes, False)(array, types.int64)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    return _memory(types.void, False)(array, types.int64, _lanes)


@intrinsic
def load_some(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """At most ``count`` elements; the other lanes are zero, and their memory is not touched."""
    return _memory(_lanes, True)(array, types.int64, types.int64)


@intrinsic
def store_some(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    return _memory(types.void, True)(array, types.int64, types.int64, _lanes)


@intrinsic
def flat(_: Any, array: Any) -> Any:
    """``array.ravel()`` for a C-contiguous array, which is much quicker to compile."""
    kind = array.copy(ndim=1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, view = (
            context.make_array(array)(context, builder, values[0]),
            context.make_array(kind)(context, builder),
        )
        layout = {"shape": [source.nitems], "strides": [source.itemsize], "itemsize": source.itemsize}
        context.populate_array(view, data=source.data, meminfo=source.meminfo, **layout)
        if context.enable_nrt:
            context.nrt.incref(builder, kind, view._getvalue())
        return view._getvalue()

    return (kind(array), generate) if array.layout == "C" else None


def _swap(builder: Any, a: Any) -> Any:
    return _shuffle(builder, a, (lane ^ 1 for lane in range(FLOATS)))


def _times(builder: Any, a: Any, b: Any, sign: float) -> Any:
    real = _shuffle(builder, b, (lane & ~1 for lane in range(FLOATS)))
    imaginary = builder.fmul(_shuffle(builder, b, (lane | 1 for lane in range(FLOATS))), _constant(-sign, sign))
    crossed = builder.fmul(_swap(builder, a), imaginary, flags=_FUSE)
    return builder.fadd(builder.fmul(a, real, flags=_FUSE), crossed, flags=_FUSE)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(builder: Any, a: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (8, 4, 2, 1):
        a = combine(a, _shuffle(builder, a, (lane ^ distance for lane in range(FLOATS))))
    return builder.extract_element(a, _INT(0))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _constant(coefficient), flags=_FUSE)
    return value


def _exp(builder: Any, a: Any) -> Any:
    scaled = builder.fmul(_maximum(builder, a, _constant(-80.0)), _constant(1 / math.log(2)))
    biased = builder.fptosi(builder.fadd(scaled, _constant(127.5)), _INTS)
    fraction = builder.fsub(scaled, builder.fsub(builder.sitofp(biased, _VECTOR), _constant(127.0)))
    power_of_two = builder.bitcast(builder.shl(biased, _constant(23, kind=_INTS)), _VECTOR)
    series = [math.log(2) ** order / math.factorial(order) for order in range(6)]
    return builder.fmul(power_of_two, _polynomial(builder, fraction, series))


def _log(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(a, _INTS)
    # Counting from the bits of sqrt(1/2) leaves a mantissa around 1, where the series for atanh is short.
    exponent = builder.ashr(builder.sub(bits, _constant(0x3F3504F3, kind=_INTS)), _constant(23, kind=_INTS))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _constant(23, kind=_INTS))), _VECTOR)
    ratio = builder.fdiv(builder.fsub(mantissa, _constant(1.0)), builder.fadd(mantissa, _constant(1.0)))
    series = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), [2.0, 2 / 3, 2 / 5, 2 / 7]))
    return builder.fadd(series, builder.fmul(builder.sitofp(exponent, _VECTOR), _constant(math.log(2))))


def _squared_magnitude(builder: Any, a: Any) -> Any:
    squares = builder.fmul(a, a)
    return builder.fadd(squares, _swap(builder, squares))


def _finite(builder: Any, a: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", builder.fmul(a, a), _constant(LARGEST**2)), a, _constant(0.0))


def shuffle(lanes: Iterable[int]) -> Any:
    """An operation that picks these ``lanes`` from two vectors, counted on from the first into the second."""
    order = list(lanes)
    operation = _operation(lambda builder, a, b: _shuffle(builder, a, order, b))
    operation.__name__ = f"shuffle{order}"  # by which the cache knows it
    return operation


splat = _operation(lambda builder, a: a)

# Of complex lanes. ``squared_magnitude`` is in both lanes of each pair; ``real_parts`` takes 16 numbers in two vectors.
swap = _operation(_swap)
times = _operation(lambda builder, a, b: _times(builder, a, b, 1.0))
times_conjugate = _operation(lambda builder, a, b: _times(builder, a, b, -1.0))
times_j = _operation(lambda builder, a: builder.fmul(_swap(builder, a), _constant(-1.0, 1.0), flags=_FUSE))
conjugate = _operation(lambda builder, a: builder.fmul(a, _constant(1.0, -1.0), flags=_FUSE))
squared_magnitude = _operation(_squared_magnitude)
real_parts = shuffle(range(0, 2 * FLOATS, 2))
imaginary_parts = shuffle(range(1, 2 * FLOATS, 2))

# Of real lanes. ``maximum`` and ``minimum`` give their second argument if either is NaN. ``exp`` stops falling at
# -80 and needs arguments under 88; ``log`` needs positive ones. Both are good to about 1e-5.
maximum = _operation(_maximum)
minimum = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
if_less = _operation(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("<", a, b), yes, no))
rounded = _operation(lambda builder, a: _call(builder, "llvm.rint.v16f32", _VECTOR, a))
exp = _operation(_exp)
log = _operation(_log)
finite = _operation(_finite)  # zero in place of NaN, and of anything too large to square and sum

# Over all 16 lanes.
total = _operation(lambda builder, a: _reduce(builder, a, builder.fadd), types.float32)
largest = _operation(lambda builder, a: _reduce(builder, a, lambda x, y: _maximum(builder, x, y)), types.float32)
