"""Finds out what is wrong with observations that were recorded or saved incorrectly.

`slips.explain_flagged` is the entry point. Nothing here changes an observation or a fix.
"""
