"""Taking the GIL back without falling asleep.

A thread that ends a routine while another is in Python would sleep on the GIL, and waking takes longer than the few
lines of Python between two routines. So it first waits a moment, awake, for the other to start its next routine.
The flag is only a hint: a wrong value costs that moment and nothing else.
"""

import os
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from qmimo.dsp.lanes import intrinsic

_PATIENCE = 200 if os.name == "posix" else 0  # calls of sched_yield, each well under a microsecond
_INT = ir.IntType(32)
_IN_PYTHON = np.zeros(32, np.int32)
llvmlite.binding.add_symbol("qmimo.in_python", _IN_PYTHON[16:].ctypes.data)


def _flag(builder: Any) -> Any:
    return builder.module.globals.get("qmimo.in_python") or ir.GlobalVariable(builder.module, _INT, "qmimo.in_python")


@intrinsic
def pass_baton(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.store_atomic(_INT(0), _flag(builder), "monotonic", 4)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def await_baton(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        if _PATIENCE:
            give_way = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT, []), "sched_yield")
            with cgutils.for_range(builder, _INT(_PATIENCE)) as loop:
                taken = builder.atomic_rmw("xchg", _flag(builder), _INT(1), "monotonic")
                with builder.if_then(builder.icmp_signed("==", taken, _INT(0))):
                    loop.do_break()
                builder.call(give_way, [])
        return context.get_dummy_value()

    return types.void(), generate
