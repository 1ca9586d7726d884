"""All use of the internals of Numba and LLVM: vector number types, memory, linking and the cache.

The rest of the package is written against these, so a new version of Numba can break only this folder.
"""
