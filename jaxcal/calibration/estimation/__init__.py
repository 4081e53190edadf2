"""From a setup to its solution. One fit passes through these files in turn:

- ``setup`` holds all that defines it, with the ``options`` that choose its method.
- ``components`` says which variances are estimated, and ``requirements`` refuses what cannot be combined.
- ``padding`` gives a concrete fit one of a few sizes, so that it can share a compiled program.
  ``batches`` does so for many, and runs them in stages.
- ``problems`` writes it in the papers' terms: the observations, their covariance, and the constraint of ``curves``.
- ``starting`` is step (i) of the 2007 algorithm. ``core.estimator`` takes the other steps.
- ``solved`` calls those two, and turns the solution into the user's parameters.
- ``inferences`` adds the law of the joint region. The questions in ``inference`` go on from there to each interval.
"""
