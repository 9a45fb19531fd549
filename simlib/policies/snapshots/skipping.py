"""A compiler pass that lets a loop over the users skip those for whom it would do nothing.

A rule's inner loop usually begins with tests such as `sent[user] < queues.length[user]`. Most users
fail them, in an order that the processor cannot predict, and its wrong guesses take most of the
time. So a test that compares only such entries is first made for many users at once, and the loop
visits just those who pass. Its body stays as it was written.

This changes no result, because it is done only where
- the loop is over `range(n)` and writes to no array, so the tests' answers cannot change in it;
- a turn that fails the test would have set no variable that is read later.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, cgutils, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import intrinsic, register_jitable

from simlib.kernels.bits import ONE, ZERO, lowest
from simlib.kernels.jit import short_loop
from simlib.kernels.simd import broadcast
from simlib.kernels.view import unowned

_EVERY, _LARGEST = ~ZERO, 2**63 - 1
_COMPARISONS = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}
_HARMLESS_CALLS = bool, int, float, abs, len, min, max
_INLINED: Any = {"_nrt": False, "forceinline": True, "boundscheck": False}
_WIDTH = 16  # turns that are tested at once
_intrinsic: Any = intrinsic  # its stub does not know that numba supplies the first argument


def _is_plain(operand: Any, numbers: tuple[Any, ...]) -> bool:
    """Whether an operand is one of these numbers, or a contiguous array of them in a tuple."""
    if isinstance(operand, types.UniTuple) and len(operand) == 1:
        array: Any = operand.dtype
        return (
            isinstance(array, types.Array)
            and (array.ndim, array.layout) == (1, "C")
            and array.dtype in numbers
        )
    return types.unliteral(operand) in numbers


def _compared_as(test: Any) -> Any:
    """The type in which a test is made for many turns at once, or None if it cannot be."""
    # An integer against a float is left to the loop, which checks that it is exact.
    if all(_is_plain(kind, (*types.signed_domain, types.boolean)) for kind in test[1:3]):
        return types.int64
    return types.float64 if all(_is_plain(kind, (types.float64,)) for kind in test[1:3]) else None


def _array_of(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return context.make_array(kind.dtype)(context, builder, builder.extract_value(value, 0))


@_intrinsic
def _borrowed(typing: Any, array: Any) -> Any:
    """`(array,)` with no counted reference, which would cost two atomic steps in every loop."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(array, types.Array):
            return context.get_dummy_value()
        view = unowned(context, builder, array, args[0])
        return context.make_tuple(builder, signature.return_type, [view])

    result = types.UniTuple(array, 1) if isinstance(array, types.Array) else types.none
    return result(array), build


def _side_by_side(context: Any, builder: Any, kind: Any, value: Any, first: Any, wide: Any) -> Any:
    """An operand's values in the _WIDTH turns from `first` on."""
    vector = llvm.VectorType(context.get_value_type(wide), _WIDTH)
    if not isinstance(kind, types.UniTuple):
        return broadcast(builder, context.cast(builder, value, kind, wide), vector)
    stored = llvm.VectorType(context.get_data_type(kind.dtype.dtype), _WIDTH)
    address = builder.gep(_array_of(context, builder, kind, value).data, [first])
    loaded = builder.load(builder.bitcast(address, stored.as_pointer()), align=1, typ=stored)
    return loaded if stored == vector else builder.sext(loaded, vector)


@_intrinsic
def _within(typing: Any, tests: Any, stop: Any) -> Any:
    """Whether every array that `_passing` reads has `stop` entries."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        within = cgutils.true_bit
        for test, values in zip(tests, cgutils.unpack_tuple(builder, args[0]), strict=True):
            for kind, value in zip(test, cgutils.unpack_tuple(builder, values), strict=True):
                if _compared_as(test) and isinstance(kind, types.UniTuple):
                    entries = _array_of(context, builder, kind, value).nitems
                    within = builder.and_(within, builder.icmp_signed("<=", args[1], entries))
        return within

    return types.boolean(tests, types.int64), build


@_intrinsic
def _passing(typing: Any, tests: Any, first: Any) -> Any:
    """A bit for each of the _WIDTH turns from `first` on that may pass the `tests`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        passing: Any = llvm.IntType(_WIDTH)(-1)
        for test, values in zip(tests, cgutils.unpack_tuple(builder, args[0]), strict=True):
            if not (wide := _compared_as(test)):
                continue
            _, *operands, wanted = cgutils.unpack_tuple(builder, values)
            sides = (
                _side_by_side(context, builder, kind, value, args[1], wide)
                for kind, value in zip(test[1:3], operands, strict=True)
            )
            symbol = _COMPARISONS[test[0].typing_key]
            if wide == types.int64:
                compare = builder.icmp_signed
            else:  # of all comparisons, != alone holds for a NaN
                compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
            holds = builder.bitcast(compare(symbol, *sides), passing.type)
            passing = builder.and_(passing, builder.select(wanted, holds, builder.not_(holds)))
        return builder.zext(passing, llvm.IntType(64))

    return types.uint64(tests, types.int64), build


@register_jitable(**_INLINED)
def _word(first: Any, end: Any, tests: Any) -> Any:
    """A bit for each of the 64 turns from `first` on that may pass the `tests`."""
    count, pending = min(end - first, 64), ZERO
    if end < _WIDTH or not _within(tests, end):  # the loop must raise its own IndexError
        return _EVERY >> np.uint64(64 - count) if count > 0 else ZERO
    for offset in range(0, count, _WIDTH):
        short_loop()
        start = min(first + offset, end - _WIDTH)  # the last group overlaps the one before
        found = _passing(tests, start) >> np.uint64(first + offset - start)
        pending |= found << np.uint64(offset)
    return pending


@register_jitable(**_INLINED)
def _next_turn(turn: Any, stop: Any, tests: Any) -> Any:
    """The turn after `turn`: its index, whether there is one, and the rest of its 128 as bits."""
    _, _, first, low, high = turn
    end = np.int64(stop)
    while not low | high:
        first += 128
        if first >= end:
            return first, False, first, low, high
        low, high = _word(first, end, tests), _word(first + 64, end, tests)
    # A branch from one word to the next would be guessed wrong, so arithmetic takes its place.
    in_high = np.uint64(low == ZERO)
    place = 64 * np.int64(in_high) + lowest(low if low else high)
    # Knowing that it is not negative, LLVM drops the code for indices that count from the end.
    index = (first + place) & _LARGEST
    return index, True, first, low & (low - ONE), high & (high - in_high)


_BEFORE_THE_FIRST = 0, False, -128, ZERO, ZERO
_INDEX = "the loop's index"


class _Entry(NamedTuple):
    """`array[index]`, of an array that is the same in every turn."""

    array: ir.Var


class _Test(NamedTuple):
    """A comparison of an _Entry with another, or with a variable that the loop does not set."""

    compare: Any
    left: Any
    right: Any


class _Loop:
    """One loop of a function, in numba's intermediate form."""

    def __init__(self, code: Any, loop: Any, live: set[str]) -> None:
        self.code, self.loop, self.live = code, loop, live
        self.header, self.before = code.blocks[loop.header], code.blocks[min(loop.entries)]
        self.statements = [each for label in loop.body for each in code.blocks[label].body]
        assigned = (each.target.name for each in self.statements if isinstance(each, ir.Assign))
        self.known: dict[str, Any] = dict.fromkeys(assigned)  # None where nothing is known
        self.hoisted: list[ir.Assign] = []

    def _definition(self, value: Any) -> Any:
        return ir_utils.guard(ir_utils.get_definition, self.code, value)

    def _called(self, value: Any) -> Any:
        """The global function that an expression calls, if it does."""
        callee = self._definition(value.func) if getattr(value, "op", "") == "call" else None
        return callee.value if isinstance(callee, ir.Global) else None

    def _asks_for_a_delay(self, call: Any) -> bool:
        method: Any = self._definition(call.func)
        if getattr(method, "attr", "") != "delay":
            return False
        return isinstance(self._definition(method.value), ir.Arg)

    def _stop(self) -> ir.Var | None:
        """The n of `for index in range(n)`."""
        step: Any = getattr(self.header.body[0], "value", None)
        if len(self.loop.entries) > 1 or getattr(step, "op", "") != "iternext":
            return None
        for each in self.before.find_insts(ir.Assign):
            if each.target.name == step.value.name:
                walked = self._definition(getattr(self._definition(each.value), "value", None))
                if self._called(walked) is range and len(walked.args) == 1:
                    return walked.args[0]
        return None

    def _may_write(self, statement: Any) -> bool:
        if not isinstance(statement, ir.Assign):
            return not statement.is_terminator
        value, operation = statement.value, getattr(statement.value, "op", "")
        if operation == "call":
            harmless = any(self._called(value) is each for each in _HARMLESS_CALLS)
            return not harmless and not self._asks_for_a_delay(value)
        # `+=` changes an array in place, and a generator lets other code run between two turns.
        inner_loop = operation == "iternext" and statement is not self.header.body[0]
        return operation == "inplace_binop" or inner_loop or isinstance(value, ir.Yield)

    def _is_skippable(self, statement: ir.Assign) -> bool:
        """Whether it only looks something up or compares, for this turn alone."""
        value = statement.value
        looks = not isinstance(value, ir.Expr) or (
            value.op in ("getattr", "getitem", "static_getitem", "build_tuple")
            or (value.op in ("binop", "unary") and value.fn in (*_COMPARISONS, operator.not_))
            or self._called(value) is bool
        )
        return looks and statement.target.name not in self.live

    def _ends_the_turn(self, label: int) -> bool:
        while label != self.loop.header:
            body = self.code.blocks[label].body
            if label not in self.loop.body or len(body) > 1 or not isinstance(body[0], ir.Jump):
                return False
            label = body[0].target
        return True

    def _hoist(self, value: Any) -> ir.Var:
        """A new variable that is given this value before the loop."""
        variable = self.before.scope.redefine("$skipping", self.before.loc)
        self.hoisted.append(ir.Assign(value, variable, variable.loc))
        return variable

    def _constant(self, value: Any) -> ir.Var:
        return self._hoist(ir.Global("constant", value, self.before.loc))

    def _meaning(self, value: Any) -> Any:
        """_INDEX, an _Entry, a _Test, a variable that is the same in every turn, or None."""
        if isinstance(value, ir.Var):
            return self.known.get(value.name, value)
        if isinstance(value, ir.Const | ir.Global | ir.FreeVar):
            return self._hoist(value)
        if value.op == "getattr" and isinstance(owner := self._meaning(value.value), ir.Var):
            return self._hoist(ir.Expr.getattr(owner, value.attr, value.loc))
        if value.op == "getitem" and self._meaning(value.index) is _INDEX:
            array = self._meaning(value.value)
            return _Entry(array) if isinstance(array, ir.Var) else None
        if value.op == "binop":
            sides = self._meaning(value.lhs), self._meaning(value.rhs)
            if all(isinstance(side, _Entry | ir.Var) for side in sides):
                return _Test(value.fn, *sides)
        if value.op == "call":  # of bool
            tested = self._meaning(value.args[0])
            if isinstance(tested, _Entry):
                return _Test(operator.ne, tested, self._constant(False))
            return tested if isinstance(tested, _Test) else None
        return None

    def _leading_tests(self) -> list[tuple[_Test, bool]]:
        """The tests with which a turn begins, each with the answer that lets it go on."""
        found: list[tuple[_Test, bool]] = []
        label = self.header.terminator.truebr
        while label in self.loop.body and label != self.loop.header:
            *statements, last = self.code.blocks[label].body
            for each in statements:
                if not self._is_skippable(each):
                    return found
                self.known[each.target.name] = self._meaning(each.value)
            if not isinstance(last, ir.Branch):
                break
            wanted = self._ends_the_turn(last.falsebr)
            if not wanted and not self._ends_the_turn(last.truebr):
                break
            if isinstance(test := self._meaning(last.cond), _Test):
                found.append((test, wanted))
            label = last.truebr if wanted else last.falsebr
        return found

    def _tuple(self, *items: ir.Var) -> ir.Var:
        return self._hoist(ir.Expr.build_tuple(list(items), self.before.loc))

    def _operand(self, side: Any) -> ir.Var:
        """One side of a test as `_passing` takes it: a number, or an array in a tuple."""
        if not isinstance(side, _Entry):
            return side
        if any(side.array is each.target for each in self.hoisted):  # only the tuple keeps it alive
            return self._tuple(side.array)
        return self._hoist(ir.Expr.call(self._constant(_borrowed), [*side], (), self.before.loc))

    def rewrite(self) -> None:
        """Take the loop's turns from `_next_turn`, if it has a test that allows that."""
        stop = self._stop()
        if stop is None or any(map(self._may_write, self.statements)):
            return
        step, index, goes_on, *copies, _ = self.header.body
        self.known[index.target.name] = _INDEX
        for each in copies:
            self.known[each.target.name] = self._meaning(each.value)
        if not (leading := self._leading_tests()):
            return
        tests, place = [], step.loc
        for (compare, *sides), wanted in leading:
            operands = map(self._operand, sides)
            tests.append(self._tuple(self._constant(compare), *operands, self._constant(wanted)))
        turn = self._constant(_BEFORE_THE_FIRST)
        arguments = turn, self._hoist(stop), self._tuple(*tests)
        step.target, step.value = (
            turn,
            ir.Expr.call(self._constant(_next_turn), arguments, (), place),
        )
        index.value = ir.Expr.static_getitem(turn, 0, None, place)
        goes_on.value = ir.Expr.static_getitem(turn, 1, None, place)
        self.before.body[-1:-1] = self.hoisted


@register_pass(mutates_CFG=False, analysis_only=False)
class SkipTurns(FunctionPass):
    """The pass. It must run before numba gives each assignment a variable of its own."""

    _name = "simlib_skip_turns"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        graph, uses = (
            analysis.compute_cfg_from_blocks(code.blocks),
            analysis.compute_use_defs(code.blocks),
        )
        live = analysis.compute_live_map(graph, code.blocks, uses.usemap, uses.defmap)
        for loop in graph.loops().values():
            code._definitions = ir_utils.build_definitions(code.blocks)
            _Loop(code, loop, live[loop.header]).rewrite()
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True
