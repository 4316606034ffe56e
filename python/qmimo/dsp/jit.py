"""How code is compiled: on first use, without the GIL, and cached on disk where that is possible.

- A `routine` has the types of its annotations, and may be called from Python and from compiled code in any file.
- A `pure` routine changes none of its arguments, so Python may give it arrays of any type and layout, and use defaults.
- A `kernel` takes its types from its first call, and is for Python to call.
- A `helper` is for compiled code only, and is copied into its callers.
- A routine or helper that is also `borrowing` makes no array, and so need not count references to those it is given.
- A `brief` routine keeps the GIL, because to get it back from another thread would take longer than the routine does.
- A routine that is `seldom` needed is compiled when it is, and not with all others on the first run.

numba would copy every callee into its caller, and compile it again there. So routines are called through the linker.
"""

import inspect
import typing
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from qmimo.dsp import first_run
from qmimo.dsp.baton import await_baton, pass_baton
from qmimo.dsp.cache import Cache, digest, referenced, spelling

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},  # not "nnan" or "ninf": we do meet infinities
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SCALARS = {int: types.int64, float: types.float64, complex: types.complex64, bool: types.boolean, None: types.void}


def kernel(function: Callable[..., Any]) -> Any:
    return _cached(function, nogil=True)


def helper(function: Callable[..., Any]) -> Any:
    return _dispatcher(function, no_cpython_wrapper=True, forceinline=True)


def borrowing(function: Function) -> Function:
    """numba counts references to each array of a record, in every call. In a loop over symbols that can be the most."""
    if _holds_arrays(inspect.get_annotations(function)["return"]):
        raise TypeError(f"{function.__name__} cannot return an array that it has only borrowed")
    vars(function)["borrowing"] = True
    return function


def brief(function: Function) -> Function:
    vars(function)["brief"] = True
    return function


def seldom(function: Function) -> Function:
    vars(function)["seldom"] = True
    return function


def routine(function: Function) -> Function:
    return typing.cast(Function, _Routine(function))


def pure(function: Function) -> Function:
    return typing.cast(Function, _PureRoutine(function))


class _Routine:
    """A function whose body is compiled once, and which its callers know only by a symbol."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__doc__, self.__name__ = function, function.__doc__, function.__name__
        *arguments, result = map(_numba_type, inspect.get_annotations(function).values())
        self.signature = signature = result(*arguments)
        self.symbol = f"{function.__module__}.{function.__name__}.{digest(*map(spelling, (*arguments, result)))}"
        self.linked = False

        class Template(AbstractTemplate):
            key = self

            def generic(self, given: Any, keywords: Any) -> Any:
                fits = len(given) == len(arguments) and all(map(self.context.can_convert, given, arguments))
                return signature if fits and not keywords else None

        infer_global(self, types.Function(Template))
        lower_builtin(self, types.VarArg(types.Any))(self._write_call)
        first_run.ROUTINES.append(self)

    @cached_property
    def body(self) -> Any:
        """The dispatcher that holds the code to which the symbol points."""
        return _cached(self.__wrapped__, no_cpython_wrapper=True)

    @cached_property
    def entry(self) -> Any:
        """The dispatcher through which Python calls it, with a tuple of the arguments."""

        def with_gil(given: tuple[Any, ...]) -> Any:
            return self(*given)

        def without_gil(given: tuple[Any, ...]) -> Any:
            pass_baton()
            result = self(*given)
            await_baton()
            return result

        entry = brief(with_gil) if "brief" in vars(self.__wrapped__) else without_gil
        entry.__qualname__ = self.symbol  # or two entries from the cache could have one name in the linker
        return _cached(entry, nogil=entry is without_gil)

    def callees(self) -> Iterator["_Routine"]:
        return _callees(self.__wrapped__)

    def compile(self, with_entry: bool) -> None:
        """Put it into the cache, without linking it."""
        self.body.compile(self.signature)
        if with_entry:
            self.entry.compile((types.BaseTuple.from_types(self.signature.args),))

    def link(self) -> None:
        """Compile or load the body, and give its address to the linker."""
        if not self.linked:
            self.body.compile(self.signature)
            (compiled,) = self.body.overloads.values()
            self.link_to(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def link_to(self, address: int) -> None:
        llvmlite.binding.add_symbol(self.symbol, address)
        self.linked = True

    def _write_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not context.enable_nrt and _holds_arrays(inspect.get_annotations(self.__wrapped__)["return"]):
            raise TypeError(f"a borrowing function would never free what {self.__name__} returns")
        convention, kinds = context.call_conv, (signature.return_type, signature.args)
        function = cgutils.get_or_insert_function(builder.module, convention.get_function_type(*kinds), self.symbol)
        status, result = convention.call_function(builder, function, *kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value() if signature.return_type == types.void else result

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(arguments)


class _PureRoutine(_Routine):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._parameters = inspect.signature(function)
        self._dtypes = [np.dtype(kind.dtype.name) if hasattr(kind, "layout") else None for kind in self.signature.args]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != len(self._dtypes):
            bound = self._parameters.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        return self.entry(tuple(map(_converted, arguments, self._dtypes)))


def _converted(value: Any, dtype: Any) -> Any:
    """An array as compiled code takes it: of this type, contiguous and writable. Other values have no ``dtype``."""
    if dtype is None:
        return value
    array = np.ascontiguousarray(value, dtype)
    return array if array.flags.writeable else array.copy()


def as_complex64(array: Any) -> Any:
    """``array`` as a routine takes samples. It is copied only if it must be."""
    return _converted(array, np.complex64)


def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "__metadata__"):
        element, axes = annotation.__metadata__
        return types.Array(getattr(types, element), axes, "C")
    if hasattr(annotation, "_fields"):
        return types.BaseTuple.from_types(
            [_numba_type(kind) for kind in annotation.__annotations__.values()], annotation
        )
    if typing.get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([_numba_type(kind) for kind in typing.get_args(annotation)])
    return _SCALARS[annotation]


def _holds_arrays(annotation: Any) -> bool:
    """Whether a value of this type may be more than numbers."""
    if typing.get_origin(annotation) is tuple:
        return any(map(_holds_arrays, typing.get_args(annotation)))
    if hasattr(annotation, "_fields"):
        return any(map(_holds_arrays, annotation.__annotations__.values()))
    return annotation not in (*_SCALARS, np.float32)


def _callees(function: Callable[..., Any]) -> Iterator[_Routine]:
    """The routines that ``function`` calls by name, itself or through helpers."""
    for value in referenced(function):
        if isinstance(value, _Routine):
            yield value
        elif isinstance(value, numba.core.dispatcher.Dispatcher) and value.py_func is not function:
            yield from _callees(value.py_func)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    return numba.jit(function, _nrt="borrowing" not in vars(function), **_OPTIONS, **options)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    """A dispatcher that links the routines which ``function`` calls before it compiles or loads anything."""
    dispatcher = _dispatcher(function, **options)
    dispatcher._cache = Cache(function)

    def first_compile(signature: Any) -> Any:
        with global_compiler_lock:
            if "compile" in vars(dispatcher):
                for callee in _callees(function):
                    callee.link()
                del dispatcher.compile
        return dispatcher.compile(signature)

    dispatcher.compile = first_compile
    return dispatcher
