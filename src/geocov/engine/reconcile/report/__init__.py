"""What a mesh means for the user: the `outcome`, the `ambiguity` of joins, the `conflicts` that
arose on the way, and the `leftovers` in the final shapes.
"""
