"""The exact law of discrete parameters given the rest, where a jaxpr proves that it is simple.

`unlooping` makes the jaxpr flat. `reads` finds the discrete entries on which each number depends,
and `terms` splits the result into a sum. If the terms link the entries into `paths`, then `law`
sums them out and draws them. `steps` makes a change point cost no more than its rows.
"""
