"""A user's system as the algorithms see it: a fast map on the cube [-1, 1]^d, with Jacobians.

`preparation.model` makes an `InnerMap` from the system and the user's options. That hands its work
to an *engine*, which runs on tensors or as compiled kernels, and counts the work in an `Effort`.
"""
