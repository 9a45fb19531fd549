"""The compiled inner loops. They check nothing, so their callers must.

Start at `serve`, the loop over slots. `backlog` holds the packets, and `steps` lets them in and
out. `rules` has the paper's policies, and `weighted` runs the `weights` for links with rates.
`sampling` and `multistate` draw arrivals and links, and `tilted`, `inputs` and `walkers` serve the
rare-event estimators. `jit` says how to step through them in a debugger. They may import only
`basics` and `simlib.weights`.

A slot has three steps: packets arrive, the policy decides, and the servers transmit. A Python
policy or a compiled rule decides between the other two, on the engine's own queues. A built-in
policy takes packets out as it chooses, which is faster. Only where a send can fail does it choose
on scratch queues first.

D-SSG runs as D-QSG: each batch in the log takes the lowest bits of `links & free`. Q-SSG also
serves packets in an order that is known at the start of the slot, so it runs the same way. Cells
with rates use the same log, loop and counters, and keep their rates as 16-bit numbers.
"""
