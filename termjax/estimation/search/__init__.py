"""The search for a maximum: one `policy`, made of `rounds` of `descent`, and the drivers that carry it out.

The policy decides everything and computes nothing: it yields requests, and is sent their answers. `threads` answers
them on a CPU, and `lanes` under `vmap` on any devices. So the two take the same steps, and differ only in rounding.
`whole` takes the policy's decisions inside one traced loop, for `estimate`.
"""
