"""The families of curves: the ways in which a model's dynamics and rates give the prices of claims.

`affine` is the transform's, and the others stand where it does not apply: `lognormal`, `firm` and `floored`.
"""
