"""Compiled code on disk, under a name made from everything that went into it.

numba's own cache looks only at the date of a function's file. It misses a change to a record or a constant in another
file, and then runs old code on new data. It also fails for good on a damaged entry.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, serialize

FOLDER = Path(numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qmimo")
# These files write machine code themselves, so their text is part of every name.
_GENERATORS = ("baton.py", "jit.py", "lanes.py")
_DIGEST_BYTES = hashlib.sha256().digest_size


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


_TOOLCHAIN = digest(
    sys.version,
    numba.__version__,
    np.__version__,
    numba.config.BOUNDSCHECK,
    [Path(__file__).with_name(name).read_bytes() for name in _GENERATORS],
)


def spelling(kind: Any) -> str:
    """A numba type in full. Its own name leaves out the names of a record's fields."""
    if hasattr(kind, "instance_class") and hasattr(kind, "fields"):
        return f"{kind.instance_class.__module__}.{kind.name}{kind.fields}{[spelling(part) for part in kind]}"
    return str([spelling(part) for part in kind] if isinstance(kind, numba.types.BaseTuple) else kind)


def referenced(function: Any) -> Iterator[Any]:
    """The values that a function takes from its module, from other modules, or from its closure."""
    names = sorted({name for code in _code_objects(function.__code__) for name in code.co_names})
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and value.__name__.startswith("qmimo"):
            yield from (vars(value)[name] for name in names if name in vars(value))
    yield from (cell.cell_contents for cell in function.__closure__ or ())


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _fingerprint(function: Any) -> str:
    code = [
        (part.co_code, part.co_names, part.co_varnames, [_identity(value) for value in part.co_consts])
        for part in _code_objects(function.__code__)
    ]
    used = [_identity(value) for value in referenced(function) if getattr(value, "py_func", None) is not function]
    name = function.__module__, function.__qualname__
    return digest(*name, _identity(function.__defaults__), sorted(vars(function)), code, used)


def _identity(value: Any) -> object:
    """What matters of a value to the compiled code that uses it."""
    if hasattr(value, "symbol"):  # a routine, which is linked and not copied
        return value.symbol
    if hasattr(value, "py_func"):
        return _fingerprint(value.py_func)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, type):
        return value.__module__, value.__name__, getattr(value, "_fields", None), getattr(value, "__members__", None)
    if isinstance(value, tuple | frozenset):
        items = value if isinstance(value, tuple) else sorted(value)
        return _identity(type(value)), [_identity(item) for item in items]
    return getattr(value, "__name__", None) or getattr(value, "co_name", None) or (type(value).__name__, repr(value))


class Cache:
    """One function's compiled forms, with the methods that a numba dispatcher calls. No fault of the disk is fatal."""

    def __init__(self, function: Any) -> None:
        self._function = function

    @property
    def cache_path(self) -> str | None:
        """None where nothing can be kept."""
        with contextlib.suppress(OSError):
            FOLDER.mkdir(parents=True, exist_ok=True)
        return str(FOLDER) if os.access(FOLDER, os.W_OK) else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context).read_bytes()
        except OSError:
            return None
        checksum, body = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(body))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses that only this process knows
            return
        body = serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=self.cache_path or FOLDER) as folder:
            draft = Path(folder, "draft")
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(self._path(signature, compiled.target_context))

    def _path(self, signature: Any, context: Any) -> Path:
        # A routine's signature has its result too. A kernel's is only the types of its arguments.
        kinds = (*signature.args, signature.return_type) if hasattr(signature, "args") else signature
        key = digest(_TOOLCHAIN, context.codegen().magic_tuple(), _fingerprint(self._function), *map(spelling, kinds))
        return FOLDER / f"{self._function.__name__}-{key}.nbc"
