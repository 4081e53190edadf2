"""The kinds of variance that a fit can estimate. Each is one class, which says all that is particular to it.

That is: when a fit cannot have it, its covariance terms, the evidence for its size, its part in a new reading, how it
is simulated, and its words in a summary or a report. ``choosing`` says which of them a fit has. The estimator, the
questions, the budget, the saved file and the bootstrap read only ``Setup.components``.
"""
