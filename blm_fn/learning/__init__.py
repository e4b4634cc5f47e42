"""What is unknown about Σ is a few numbers, and the evidence is their likelihood. Internal.

A family lists its `Parameter`s and gives their evidence as a `Surface`. `search` finds the peak,
and `quadrature` averages the family's posteriors under it.
"""
