"""A compiler pass that lets a loop over the users skip those for whom it would do nothing.

A rule's inner loop usually begins with tests such as `sent[user] < queues.length[user]`. Most users
fail them, in an order that the processor cannot predict, and its wrong guesses take most of the
time. So a test that compares only such entries is first made for 64 users at once, and the loop
visits just those who pass. Its body stays as it was written.

This changes no result, because it is done only where
- the loop is over `range(n)` and writes to no array, so the tests' answers cannot change in it;
- a turn that fails the test would have set no variable that is read later.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import analysis, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import overload, register_jitable

from simlib.kernels.bits import ONE, ZERO, lowest

_EVERY = ~ZERO
_COMPARISONS = operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne
_HARMLESS_CALLS = bool, int, float, abs, len, min, max
_INLINED: Any = {"_nrt": False, "forceinline": True, "boundscheck": False}


def _entry(operand: Any, index: int) -> Any:
    """An operand's value in one turn. It is a number, or an array in a tuple of its own."""


@overload(_entry, jit_options=_INLINED, strict=False)
def _entry_for(operand: Any, index: Any) -> Any:
    if isinstance(operand, types.BaseTuple):
        return lambda operand, index: operand[0][np.uint64(index)]
    return lambda operand, index: operand


def _has(operand: Any, count: int) -> Any:
    """Whether an operand has a value in each of the first `count` turns."""


@overload(_has, jit_options=_INLINED, strict=False)
def _has_for(operand: Any, count: Any) -> Any:
    if isinstance(operand, types.BaseTuple):
        return lambda operand, count: count <= len(operand[0])
    return lambda operand, count: True


def _number_type(operand: Any) -> Any:
    """The type of an operand's values, unless they cannot be read side by side."""
    if isinstance(operand, types.BaseTuple) and len(operand) == 1:
        array = operand.types[0]  # type: ignore[attr-defined]
        side_by_side = isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C")
        return array.dtype if side_by_side else None
    return operand


def _passing(tests: Any, first: int, count: int) -> Any:
    """A bit for each of `count` turns that may pass the `tests`, which are a linked list."""


@overload(_passing, jit_options=_INLINED, strict=False)
def _passing_for(tests: Any, first: Any, count: Any) -> Any:
    def passing(tests: Any, first: Any, count: Any) -> Any:
        compare, left, right, wanted, rest = tests
        if not (_has(left, first + count) and _has(right, first + count)):
            return _EVERY  # so that the loop itself meets the bad index, and raises
        found = ZERO
        for place in range(count):
            answer = compare(_entry(left, first + place), _entry(right, first + place))
            found |= np.uint64(answer) << np.uint64(place)
        return (found if wanted else ~found) & _passing(rest, first, count)

    if tests == types.none:
        return lambda tests, first, count: _EVERY
    # An integer against a float is left to the loop, which checks that it is exact.
    for family in (types.Integer, types.Float):
        if all(isinstance(_number_type(each), family | types.Boolean) for each in tests[1:3]):
            return passing
    return lambda tests, first, count: _passing(tests[4], first, count)


@register_jitable(**_INLINED)
def _next_turn(turn: Any, stop: Any, tests: Any) -> Any:
    """The turn after `turn`: its index, whether there is one, and the rest of its 64 as bits."""
    _, _, first, pending = turn
    while not pending:
        first += 64
        count = min(np.int64(stop) - first, 64)
        if count <= 0:
            return first, False, first, pending
        pending = _passing(tests, first, count) & (_EVERY >> np.uint64(64 - count))
    return first + lowest(pending), True, first, pending & (pending - ONE)


_BEFORE_THE_FIRST = 0, False, -64, ZERO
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
        tests, place = self._constant(None), step.loc
        for (compare, *sides), wanted in leading:
            operands = [self._tuple(*side) if isinstance(side, _Entry) else side for side in sides]
            tests = self._tuple(self._constant(compare), *operands, self._constant(wanted), tests)
        turn = self._constant(_BEFORE_THE_FIRST)
        arguments = turn, self._hoist(stop), tests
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
