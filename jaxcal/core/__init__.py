"""The mathematics alone, as pure JAX. It knows nothing of instruments, or of how programs are compiled.

Equations are cited by the year of Wimmer and Witkovsky's paper: "2007 eq. 9" is from Linear comparative calibration
with correlated measurements (Kybernetika 43), and "2011 eq. 8" from Univariate linear calibration via replicated
errors-in-variables model. The papers treat a line. Read the files in this order:

- ``observations``: the data and their covariance V(theta) (2007 eq. 1 to 3), and its image Z (eq. 12).
- ``problem``: the constraint (eq. 4) and its linearisation (eq. 5 and 6).
- ``step``: the estimates in the linearised model (eq. 7 to 13).
- ``normal``: the inverse and the determinant of the normal matrix, for what differentiates them.
- ``variances``: theta and its covariance W (eq. 16 to 18; 2011 eq. 8 and 9).
- ``likelihood``: the same theta where V is not linear in it, which goes beyond the papers.
- ``task`` and ``rounds``: the unknowns, and step (ii) of the algorithm, which moves them all once.
- ``iteration``: the papers' algorithm, which repeats that round. ``search`` falls back on ``safeguards``.
- ``kenward_roger``: small-sample inference (2007 eq. 19 to 28).
- ``solution``: steps (iii) and (iv), which give Phi and its derivatives at the estimates.
- ``estimator``: the search and then the solution. This is the way in.

These words have one meaning throughout:

- A point is one object's observations, and its shift leads from them to its true values.
- A level is the size of a reading, on which a relative error depends. A confidence is an interval's probability.
- A round moves all unknowns once. A pass is one evaluation of the linearised model.
- A distance is the squared length of a move, in standard uncertainties.
- A spread is a factor C of the variances' covariance W = C C'. A basis is a factor T of Phi = T T'.
- ``lower`` is the Cholesky factor L of the normal matrix, unless it is a field of ``Bounds``.
- A constant that is called a power of eps serves both precisions. The figure beside it is for float64.
"""
