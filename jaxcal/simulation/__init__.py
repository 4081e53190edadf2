"""Many experiments at once: studies, coverage and the bootstrap. A study passes through these files in turn:

- ``studies`` checks the arguments, and at the end gives the figures the shape of the user's statistic.
- ``jobs`` says what one run does: draw data with ``sampling``, fit them, and take the statistic.
- ``schedules`` groups the jobs that can share a program, and chooses how each group is run.
- ``short`` runs a few runs in the separate stages of ``staging``. ``batches`` runs many, in one program of ``runner``.
- ``tally`` adds up the results as they come, and ``checkpoints`` keeps that state in a file.
"""
