"""Making matched places one node: `links` applies the safe ones, `folds` mends paths that double
back, `rounds` repeats both, and `undo` takes nodes apart again.
"""
