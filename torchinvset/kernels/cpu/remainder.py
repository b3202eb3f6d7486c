"""C's `fmod` on a whole vector register, for compiled and interpreted kernels.

The C library's `fmod` takes one number at a time, and costs more than all the rest of a small map.
But a − q·b is exact in one fused multiply-add if q is the whole part of the true quotient. The
rounded quotient can only be one too large in size, which shows as a remainder of the wrong sign.
"""

from __future__ import annotations

import struct

#: Floats have no fractional digits from this size on, so the C library takes such quotients.
_EXACT_QUOTIENTS = 2.0**52


def fmod_declarations(width: int) -> list[str]:
    """Return the assembly of `exact_fmod(a, b)` for this register width, and of what it calls."""
    vector, mask, suffix = f"<{width} x double>", f"<{width} x i1>", f"v{width}f64"

    def call(name: str, *operands: str) -> str:
        arguments = ", ".join(f"{vector} {operand}" for operand in operands)
        return f"call {vector} @llvm.{name}.{suffix}({arguments})"

    def in_every_lane(value: float) -> str:
        return f"<{', '.join(['double 0x' + struct.pack('>d', value).hex()] * width)}>"

    intrinsics = [
        f"declare {vector} @llvm.{name}.{suffix}({', '.join([vector] * count)})"
        for name, count in {"fabs": 1, "trunc": 1, "copysign": 2, "fma": 3}.items()
    ]
    definition = f"""define internal {vector} @exact_fmod({vector} %a, {vector} %b) #0 {{
entry:
%size = {call("fabs", "%a")}
%modulus = {call("fabs", "%b")}
%quotient = fdiv {vector} %size, %modulus
%huge = fcmp oge {vector} %quotient, {in_every_lane(_EXACT_QUOTIENTS)}
%lanes = bitcast {mask} %huge to i{width}
%any = icmp ne i{width} %lanes, 0
br i1 %any, label %library, label %fused
library:
%slow = frem {vector} %a, %b
ret {vector} %slow
fused:
%whole = {call("trunc", "%quotient")}
%negated = fneg {vector} %whole
%rest = {call("fma", "%negated", "%modulus", "%size")}
%overshot = fcmp olt {vector} %rest, zeroinitializer
%raised = fadd {vector} %rest, %modulus
%reduced = select {mask} %overshot, {vector} %raised, {vector} %rest
%small = fcmp olt {vector} %size, %modulus
%unsigned = select {mask} %small, {vector} %size, {vector} %reduced
%signed = {call("copysign", "%unsigned", "%a")}
ret {vector} %signed
}}"""
    return [*intrinsics, definition]
