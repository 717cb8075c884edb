"""Rubber sheeting: a whole map is improved from a few links, and keeps a true error.

`collocation` predicts displacements under a model, which `likelihood` estimates and `fit` chooses
and calibrates, with `few_links`. `control` gathers the links, for which `linking` searches a
reference. `layer` moves the features, with `contacts`, `intrusions`, `linked` and `residual_error`;
`placed` is what is stored.
See docs/methods/rubbersheet.md.
"""
