"""Whole procedures that span files, boards and numerics: what a command does, as typed functions.

They neither print nor draw. `kinest.summaries` words their results, and `kinest.report` plots them.
"""
