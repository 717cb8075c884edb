"""Reconciling more features than the engine could hold at once, with the result of one piece.

    packed      all features of the run, in a few dozen bytes a vertex
    neighbours  which features lie round some others
    plan        the features that each tile owns
    seams       what a tile made of each stretch of outline, for its neighbours to compare
    shores      the gaps that no one tile surrounds
    repeats     the origins of a seam's vertices, stored once
    tiling      works the tiles, and widens or merges those that disagree

See docs/methods/tiles.md.
"""
