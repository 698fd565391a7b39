"""Every check that warns a user that a run may not measure what was meant. See docs/reference/warnings.md.

A check is a function that returns `Warnings`, which is empty if all is well. Its text is one sentence that says what
to set. Its key is usually the scenario's key to set. Of two warnings with the same key, only the later is shown.
Callers join the results with `|`, and raise, log or record them. The trace reader's `warnings` have the same form.
"""

Warnings = dict[str, str]
