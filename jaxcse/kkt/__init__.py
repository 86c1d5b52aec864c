"""Sparse KKT systems of 2x2 blocks: analyse, assemble, factor, solve, invert.

This folder knows nothing of power grids. solver.py explains its nodes, elements, terms and ports.
The *kernel* is the C code in native_cpu/, and pure.py and waves.py have its routines in JAX.
"""
