"""All that exists only for the names and stored formats of earlier releases.

`cell`, `profiles` and `workload` are imported as modules of `layerbench.harness`, where the releases had them.
"""
