"""The numba and LLVM code that fits HistFactory toys. docs/kernel.md derives its mathematics.

An edit of any file in this folder recompiles the kernel, and an edit elsewhere does not. So
constants and functions that the compiled code uses must be defined here.
"""
