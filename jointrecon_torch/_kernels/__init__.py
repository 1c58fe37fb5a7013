"""Compiled code for the CPU, which changes no result. `kernels` says how a step becomes machine code."""
