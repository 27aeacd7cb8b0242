"""Having XLA compile a whole simulation as one CPU kernel.

XLA's CPU runtime launches each kernel of a round on its own, which costs a small round more than
its arithmetic. It spares loops that it finds tiny, by marking a call as one kernel. We mark ours.
"""

from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as _dialect

# Its type stubs lack the builders that we use.
_func: Any = _dialect

# What the emitter of such kernels can do. It has no sort, scatter, or call to a library.
_SUPPORTED = frozenset(
    """
    abs add and bitcast_convert broadcast_in_dim case ceil clamp compare concatenate constant
    convert cosine divide dynamic_slice dynamic_update_slice exponential exponential_minus_one floor
    gather iota is_finite log log_plus_one maximum minimum multiply negate not optimization_barrier
    or pad power reduce remainder reshape return rsqrt select shift_left shift_right_arithmetic
    shift_right_logical sign sine slice sqrt square subtract transpose while xor
    erf_inv exp2 fma log2 logistic reverse round_nearest_afz round_nearest_even tanh
    """.split()  # noqa: SIM905
)
_STRUCTURE = frozenset({"builtin", "func", "sdy"})


def mark(module: ir.Module, function: str) -> bool:
    """Make one kernel of the call to `function`, or leave `module` as it is and return False."""
    operations = _operations(module)
    calls = [
        each
        for each in operations
        if each.name == "func.call" and str(each.attributes["callee"]) == f"@{function}"
    ]
    if len(calls) != 1 or not all(map(_is_supported, operations)):
        return False
    barriers = [each for each in operations if each.name == "stablehlo.optimization_barrier"]
    with module.context, ir.Location.unknown():
        call = _returning_its_arguments(module, calls[0], function)
        _set_attributes(call, inlineable="false", xla_cpu_small_call="true")
        for index, barrier in enumerate(barriers):
            _replace_by_calls(module, barrier, f"barrier_{index}")
    return True


def _operations(module: ir.Module) -> list[ir.Operation]:
    found = []

    def visit(operation: ir.Operation) -> ir.WalkResult:
        found.append(operation)
        return ir.WalkResult.ADVANCE

    module.operation.walk(visit)
    return found


def _is_supported(operation: ir.Operation) -> bool:
    dialect, _, name = operation.name.partition(".")
    return dialect in _STRUCTURE or name in _SUPPORTED


def _returning_its_arguments(module: ir.Module, call: ir.Operation, name: str) -> Any:
    """Replace the call by one that also returns its arguments, so that each of them is used.

    The emitter aborts the process if XLA has simplified away the last use of one.
    """
    function: Any = ir.SymbolTable(module.operation)[name]
    body = function.entry_block
    ending = body.operations[len(body.operations) - 1]
    results = [*ending.operands, *body.arguments]
    with ir.InsertionPoint(ending):
        _func.ReturnOp(results)
    ending.erase()
    signature = ir.FunctionType.get(function.type.inputs, [each.type for each in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    if "res_attrs" in function.attributes:
        del function.attributes["res_attrs"]
    with ir.InsertionPoint(call):
        longer = _func.CallOp(function, list(call.operands))
    for old, new in zip(call.results, longer.results, strict=False):
        old.replace_all_uses_with(new)
    call.erase()
    return longer


def _replace_by_calls(module: ir.Module, barrier: ir.Operation, name: str) -> None:
    """The emitter has no barriers. A call to the identity stops fusion as well."""
    for index, (value, result) in enumerate(zip(barrier.operands, barrier.results, strict=True)):
        with ir.InsertionPoint(module.body):
            identity = _func.FuncOp(
                f"{name}_{index}", ([value.type], [value.type]), visibility="private"
            )
        with ir.InsertionPoint(identity.add_entry_block()):
            _func.ReturnOp(list(identity.arguments))
        with ir.InsertionPoint(barrier):
            call = _func.CallOp(identity, [value])
        _set_attributes(call, inlineable="false")
        result.replace_all_uses_with(call.result)
    barrier.erase()


def _set_attributes(call: Any, **values: str) -> None:
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {name: ir.StringAttr.get(value) for name, value in values.items()}
    )
