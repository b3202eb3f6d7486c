"""Run plain Python, written for one point, on a whole batch of tensors.

The method is operator overloading. `symbols` has the numbers that stand for columns of the batch,
`functions` has the operations on them, `errors` says where those raise, and `rebinding` makes
`math` and NumPy accept them.
"""
