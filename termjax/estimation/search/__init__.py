"""The search for a maximum: `remedies` say which searches to run, each in `rounds` of `descent`, and drivers run them.

`policy` runs the remedies on the host, and computes nothing itself: it yields requests, and is sent their answers.
`threads` answers them on a CPU, and `lanes` under `vmap` on any devices. `whole` runs the same remedies inside one
traced loop, for `estimate`. So all take the same steps, and differ only in rounding.
"""
