"""Which measurements each estimate came from, so that none of them counts twice.

`measurements` says how measurements correlate, `terms` holds each estimate's error as a sum over
them, and `cap` bounds that sum. `fuse` and `measure` use it. A run's `recorder` turns it into
`records`, which `lookup` finds again and `recall` turns back. `bundle` takes records to a
file. `network` is one kind of group. See docs/methods/origins.md.
"""
