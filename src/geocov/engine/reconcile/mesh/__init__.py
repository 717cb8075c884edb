"""Lines and rings as paths through shared nodes: `build` makes a `graph.Mesh`, `shapes` reads one.

`columns` has its tables, `edges` knows which edges may join, `place` estimates a node from its
measurements, and `noding` finds where paths touch or cross. `knots` takes a tiny rounded corner
for one vertex, and `detail` a larger one for its chord. `window` cuts out the parts that a round
works on, and `excerpt` the features that an attempt does.
"""
