"""Right angles, straight walls and parallel walls, as conditions of the survey solver.

`find` looks for the `conditions`, `batch` has the solver meet them, and `adjust` drops those that
the vertices contradict. `layer` then squares features as they are, with their `rounded` corners.
`keep` does it after another run has moved them: `corners` pairs the vertices, `follow` weighs
matches against conditions, and `review` looks for harm. See docs/methods/square.md.
"""
