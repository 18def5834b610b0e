"""The experiments of the PALM paper, on any stored map: python -m benchmarks.study --help"""
