"""Turning the body of a locate request, JSON or `.npz`, into observations and options.

Reading a body, or refusing it, costs time and memory in proportion to its size. So each reader
counts what it is about to build before it builds it.
"""
