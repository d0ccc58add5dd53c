"""What was inferred from the source, as a table for the user to check."""

import numpy as np

from dagrad.adjoint._compiled.signature import Declaration, Signature
from dagrad.adjoint._source.program import Program
from dagrad.adjoint.report import table

_ROLES = {
    "in": "input",
    "out": "output",
    "inout": "input and output",
    "saved": "passive output",
    "step": "the step's index",
    "absent": "absent",
    "constant": "constant",
}


def describe(
    program: Program,
    signatures: dict[str, Signature],
    declared: dict[str, Declaration],
    remarks: dict[str, str],
    asides: dict[str, list[str]],
) -> str:
    roles = [role for role in signatures if role != "forward"]
    leaves = {role: program.entries[role].leaves for role in signatures}
    bases = {leaf.name: leaf.entity.base for leaf in leaves["forward"]}
    rows = [("argument", "type", "role", *(f"in {program.entries[role].name}" for role in roles))]
    # What stays in Fortran from first to last is named in the report.
    passed = {
        a.name for signature in signatures.values() for a in signature.arguments if not a.stays
    }
    arguments = {leaf.name for leaf in leaves["forward"] if leaf.is_argument}
    for name, each in declared.items():
        if name not in arguments and (name not in passed or each.kind == "absent"):
            continue
        base, role = bases.get(name), _ROLES[each.kind]
        stated = base if base in ("logical", "character") else str(each.dtype)
        if each.kind == "constant" and base == "character":
            role += f" {np.asarray(each.value).tobytes().decode().rstrip()!r}"
        elif each.kind == "constant" and not each.shape and each.value is not None:
            role += f" {np.asarray(each.value, bool if base == 'logical' else None)}".lower()
        role += f", {remarks[name]}" if name in remarks else ""
        partners = [
            ", ".join(
                leaf.name + f" = {'+' * a.adds}d_{name}" * a.derivative
                for leaf, a in zip(leaves[routine], signatures[routine].arguments, strict=True)
                if a.name == name
            )
            for routine in roles
        ]
        stated = "" if each.kind == "absent" else f"{stated}{list(each.shape) or ''}"
        rows.append(("" if " " in name else name, stated, role, *partners))
    name = program.entries["forward"].name or "the derivatives"
    lists = [f"{lead}: {', '.join(names)}." for lead, names in asides.items() if names]
    return "\n".join([f"Read from the source of {name}:", table(rows), *lists])
