"""Taking the GIL back without falling asleep.

A thread that ends a routine while another runs Python would sleep on the GIL, and to wake takes longer than the few
lines between two routines. So it first waits a moment, awake, until the other begins its next routine. The baton is
only a hint, and guards nothing: if it is wrong, that moment is lost.
"""

import os
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from qmimo.dsp.lanes import intrinsic

# Calls of sched_yield, of about half a microsecond each. Another thread that is ready to run gets the core at once.
# Compiled code reads it from here, so that a benchmark can time both ways in turn.
PATIENCE = np.array([300], np.int32)
# The baton is the middle one, and so has a cache line to itself.
_SPACE = np.zeros(32, np.int32)
_INT, _BATON, _PATIENCE = ir.IntType(32), "qmimo.baton", "qmimo.patience"
llvmlite.binding.add_symbol(_BATON, _SPACE[16:].ctypes.data)
llvmlite.binding.add_symbol(_PATIENCE, PATIENCE.ctypes.data)


def _variable(builder: Any, name: str) -> Any:
    return builder.module.globals.get(name) or ir.GlobalVariable(builder.module, _INT, name)


@intrinsic
def pass_baton(_: Any) -> Any:
    """Say that this thread has left Python."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.store_atomic(_INT(0), _variable(builder, _BATON), "monotonic", 4)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def await_baton(_: Any) -> Any:
    """Wait, for a moment at the most, until no other thread is in Python."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        if os.name == "posix":
            give_way = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT, []), "sched_yield")
            with cgutils.for_range(builder, builder.load(_variable(builder, _PATIENCE))) as loop:
                taken = builder.atomic_rmw("xchg", _variable(builder, _BATON), _INT(1), "monotonic")
                with builder.if_then(builder.icmp_signed("==", taken, _INT(0))):
                    loop.do_break()
                builder.call(give_way, [])
        return context.get_dummy_value()

    return types.void(), generate
