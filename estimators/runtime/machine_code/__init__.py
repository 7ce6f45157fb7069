"""CasADi functions as machine code, built in the process by LLVM.

The code does the interpreter's operations in the interpreter's order, with no fused multiply-add,
so the two agree to the last bit wherever they share a maths library.
"""
