"""From a kernel's Python to LLVM's instructions, by running it on :mod:`values`.

Python runs each simple statement itself, so all that is constant is worked out at once. Branches
and loops are written here. A loop over ``range`` stays a loop, and any other is unrolled. A name
that is first given in a loop ends with it, and only the last statement to run may return.
"""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .values import BIT, INT, Value, across, arrive, cast, code, variable, where

F = TypeVar("F", bound=Callable[..., Any])
Names = dict[str, Any]
# Inside a kernel: its constants, and a pointer that can be indexed and added to.
Constants = Any
Pointer = Any
unrolled = range  # for a loop that is written out


def inline(function: F) -> F:
    """A part of a kernel that has branches or loops."""

    @functools.wraps(function)
    def write(*arguments: Any) -> Any:
        given = inspect.signature(function).bind(*arguments).arguments
        tree, names = _parse(function), function.__globals__ | _BUILT_IN
        for name in _assigned(tree):  # a local name hides a global one
            names.pop(name, None)
        names.update(given)
        _run(tree.body, names)
        return names.get("return")

    return write  # type: ignore[return-value]


def switch(index: Any, cases: Sequence[Callable[[], Any]]) -> Any:
    """``cases[index]()``; the last case for any larger index."""
    if not isinstance(index, Value) or len(cases) == 1:
        return cases[0 if len(cases) == 1 else min(index, len(cases) - 1)]()
    b, results, ways = code.builder, [], []
    *starts, end = (b.append_basic_block() for _ in range(len(cases) + 1))
    jump = b.switch(cast(index, INT), starts[-1])
    for number, (start, case) in enumerate(zip(starts, cases, strict=True)):
        jump.add_case(INT(number), start)
        b.position_at_end(start)
        results.append(case())
        ways.append(b.block)
        b.branch(end)
    b.position_at_end(end)

    def merge(*values: Any) -> Any:
        if all(value is values[0] for value in values):
            return values[0]
        merged = variable(values)
        for value, way in zip(values, ways, strict=True):
            arrive(merged, value, way)
        return merged

    if not isinstance(results[0], dict):
        return across(merge, *results)
    shared = [name for name in results[0] if all(name in each for each in results)]
    return {name: across(merge, *(each[name] for each in results)) for name in shared}


def _choose(condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    return switch(condition != 0, [no, yes])


_BUILT_IN = {
    "_choose": _choose,
    "min": lambda a, b: where(b < a, b, a),
    "max": lambda a, b: where(b > a, b, a),
}


class _Choices(ast.NodeTransformer):
    """Rewrite the expressions in which Python itself would ask whether a value is true."""

    def _choose(self, condition: ast.expr, *cases: ast.expr) -> ast.expr:
        later = [ast.Lambda(ast.arguments([], [], None, [], [], None, []), case) for case in cases]
        return ast.Call(ast.Name("_choose", ast.Load()), [condition, *later], [])

    def visit(self, node: Any) -> Any:
        match node := self.generic_visit(node):
            case ast.IfExp(test, yes, no):
                return self._choose(test, yes, no)
            case ast.UnaryOp(ast.Not(), operand):
                return ast.Compare(operand, [ast.Eq()], [ast.Constant(False)])
            case ast.Compare(low, [first, second], [middle, high]):
                below = ast.Compare(low, [first], [middle])
                return ast.BinOp(below, ast.BitAnd(), ast.Compare(middle, [second], [high]))
            case ast.BoolOp(ast.And(), terms):
                return functools.reduce(lambda a, b: self._choose(a, b, ast.Constant(False)), terms)
            case ast.BoolOp(ast.Or(), terms):
                return functools.reduce(lambda a, b: self._choose(a, ast.Constant(True), b), terms)
        return node


@functools.cache
def _parse(function: Callable[..., Any]) -> Any:
    lines, first = inspect.getsourcelines(function)
    tree = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first - 1)
    return ast.fix_missing_locations(_Choices().visit(tree)).body[0]


def _evaluate(node: ast.expr, names: Names) -> Any:
    return eval(compile(ast.Expression(node), names["__file__"], "eval"), names)


def _run(body: list[ast.stmt], names: Names) -> None:
    for node in body:
        match node:
            case _ if "return" in names:
                return
            case ast.Return(value):
                names["return"] = value and _evaluate(value, names)
            case ast.If(test):
                _branch(node, _evaluate(test, names), names)
            case ast.While(test, inner):
                test_again = functools.partial(_evaluate, test, names)
                _loop(node, names, test_again, functools.partial(_run, inner, names))
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits)):
                _count(node, names, name, *(_evaluate(limit, names) for limit in limits))
            case ast.For(target, items, inner):
                item = ast.copy_location(ast.Name("_item", ast.Load()), node)
                for each in _evaluate(items, names):
                    names["_item"] = each
                    _run([ast.copy_location(ast.Assign([target], item), node), *inner], names)
            case _:
                exec(compile(ast.Module([node], []), names["__file__"], "exec"), names)


@functools.cache
def _assigned(node: ast.stmt) -> list[str]:
    found = (each for each in ast.walk(node) if isinstance(each, ast.Name))
    return sorted({each.id for each in found if isinstance(each.ctx, ast.Store)})


def _branch(node: ast.If, condition: Any, names: Names) -> None:
    if not isinstance(condition, Value):
        return _run(node.body if condition else node.orelse, names)

    def follow(body: list[ast.stmt]) -> Names:
        _run(body, own := names.copy())
        if "return" in own:
            raise SyntaxError(f"the branch in line {node.lineno} returns")
        return {name: own[name] for name in _assigned(node) if name in own}

    names.update(_choose(condition, lambda: follow(node.body), lambda: follow(node.orelse)))


def _count(node: ast.For, names: Names, name: str, *limits: Any) -> None:
    """A step that is not constant is positive."""
    names[name], end, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]

    def body() -> None:
        following = names[name] + step
        _run(node.body, names)
        names[name] = following

    def test() -> Any:
        return names[name] > end if isinstance(step, int) and step < 0 else names[name] < end

    if any(isinstance(limit, Value) for limit in limits) or len(range(*limits)) > 1:
        _loop(node, names, test, body)
    elif test():  # LLVM would move work out of a loop of one turn, and spoil its order
        body()
    del names[name]


def _loop(node: ast.stmt, names: Names, test: Callable[[], Any], body: Callable[[], None]) -> None:
    b, carried = code.builder, [name for name in _assigned(node) if name in names]
    before, (head, inside, end) = b.block, (b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    first = tuple(names[name] for name in carried)
    variables = across(lambda value: variable([value]), first)
    across(functools.partial(arrive, way=before), variables, first)
    names.update(zip(carried, variables, strict=True))
    b.cbranch(cast(test() != 0, BIT), inside, end)
    after = names.copy()
    b.position_at_end(inside)
    body()
    if "return" in names:
        raise SyntaxError(f"the loop in line {node.lineno} returns")
    b.branch(head)
    across(functools.partial(arrive, way=b.block), variables, tuple(names[n] for n in carried))
    b.position_at_end(end)
    names.clear()
    names.update(after)
