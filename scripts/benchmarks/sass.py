"""Count what one warp executes, by following the control flow of a kernel's machine code.

Only the integer arithmetic of loop counters is carried out. A branch on anything else is taken
as not taken, so all conditional work counts; a loop whose length cannot be told raises.
"""

import collections
import operator
import re

LINE = re.compile(
    r"/\*[0-9a-f]{4,}\*/\s+(?:@(!?\w+) )?([\w.]+)\s*([^;]*);|^(\.L\w+):", re.MULTILINE
)
COMPARE = {name.upper(): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
COMBINE = {"AND": operator.and_, "OR": operator.or_, "XOR": operator.xor}
ZEROS = ["SRZ"], ["-RZ", "RZ", "0", "0"]  # the compiler's other ways to clear a register
CONSTANT = re.compile(r"c\[0x0\]\[(0x\w+)\]")
PREDICATE = re.compile(r"!?U?P[\dT]")


def signed(value: int) -> int:
    return (value + 2**31) % 2**32 - 2**31


def executed(listing: str, constants: dict[int, int]) -> collections.Counter:
    """How often each opcode is issued, given nvdisasm's text and the known words of bank 0."""
    code, labels = [], {}
    for guard, opcode, operands, label in LINE.findall(listing):
        if label:
            labels[label] = len(code)
        else:
            code.append((guard or "PT", opcode, operands.replace(".reuse", "").strip().split(", ")))
    known = {f"c[0x0][{at:#x}]": value for at, value in constants.items()}
    counts, at = collections.Counter(), 0
    while counts.total() < 10**7:
        known |= {"RZ": 0, "URZ": 0, "PT": 1, "UPT": 1}
        (guard, opcode, operands), at = code[at], at + 1
        name, runs = opcode.split(".")[0], _value(known, guard)
        counts[name] += 1
        if name == "EXIT" and runs:
            return counts
        if name in ("BRA", "CALL") and ".L" in operands[-1] and runs != 0:
            target = labels[re.search(r"\.L\w+", operands[-1])[0]]
            conditions = [runs, *(_value(known, text) for text in operands[:-1])]
            if target < at and None in conditions:
                break
            at = target if all(conditions) else at
        elif runs != 0:
            _write(known, opcode, operands, certain=runs is not None)
    raise ValueError(f"cannot tell how often the loop that ends at instruction {at} runs")


def _value(known: dict[str, int], text: str) -> int | None:
    if text[:1] in ("-", "!", "~"):
        value = _value(known, text[1:])
        return None if value is None else {"-": -value, "!": 1 - value, "~": ~value}[text[0]]
    return signed(int(text, 16)) if re.fullmatch("0x[0-9a-f]+", text) else known.get(text)


def _write(known: dict[str, int], opcode: str, operands: list[str], certain: bool) -> None:
    """Set an instruction's results if they can be told, and forget all else that it may write."""
    name, *flags = opcode.removeprefix("U").split(".")
    count = 1 + any(map(PREDICATE.fullmatch, operands[:2]))
    count += name == "IADD3" and count == 2 and bool(PREDICATE.fullmatch(operands[2]))
    values = [_value(known, text) for text in operands[count:]]
    if name == "P2R" and values[2] and values[2].bit_count() == 1:  # it sets a predicate aside
        values = [_value(known, f"P{values[2].bit_length() - 1}"), values[2], values[1]]
        name = "IMAD"
    results = _results(name, flags, values) if certain else []
    words = 4 if "128" in flags else 2 if {"64", "WIDE"} & {*flags} or name == "CS2R" else 1
    for target in operands[:count]:
        known.pop(target, None)
        if register := re.fullmatch(r"(U?R)(\d+)", target):
            for i in range(words):
                known.pop(word := f"{register[1]}{int(register[2]) + i}", None)
                if certain and operands[1:] in ZEROS:
                    known[word] = 0
                if certain and name == "LDC" and (at := CONSTANT.fullmatch(operands[1])):
                    known[word] = known.get(f"c[0x0][{int(at[1], 16) + 4 * i:#x}]")
    known.update(zip(operands[:count], map(signed, results), strict=False))


def _results(name: str, flags: list[str], values: list[int | None]) -> list[int]:
    if name == "IMAD" and 0 in values[:2]:  # a move
        values = [0, 0, *values[2:]]
    if name == "SHF" and flags == ["R", "S32", "HI"] and None not in values:
        return [values[2] >> values[1]]
    if None in values or {"HI", "WIDE"} & {*flags}:
        return []
    if name in ("MOV", "LDC", "R2UR"):
        return values[:1]
    if name in ("IADD3", "VIADD"):  # with carries in and out
        total = sum(value % 2**32 for value in values)
        return [total, min(total >> 32, 1)]
    if name == "IMAD":
        return [values[0] * values[1] + sum(values[2:])]
    if name == "SHF" and "L" in flags:
        return [values[0] << values[1]]
    if name in ("IMNMX", "VIMNMX"):
        return [(min if values[2] else max)(values[:2])]
    if name == "PLOP3":
        return [values[3] >> (4 * values[0] + 2 * values[1] + values[2]) & 1]
    if name == "ISETP":  # of 64 bits, equal upper words leave it to the lower ones
        a, b = (value % 2**32 if "U32" in flags else value for value in values[:2])
        holds = values[3] if "EX" in flags and a == b else int(COMPARE[flags[0]](a, b))
        return [next(COMBINE[flag] for flag in flags if flag in COMBINE)(holds, values[2])]
    return []
