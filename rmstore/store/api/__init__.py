"""The methods of `Store`, grouped by topic. Each calls into the folder of that topic.

Modules that need Numba or SciPy are imported inside the methods that use them, so that commands
which only read start quickly.
"""
