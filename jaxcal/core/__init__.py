"""The mathematics alone, as pure JAX. It knows nothing of instruments, or of how programs are compiled.

Equations are cited by the year of Wimmer and Witkovsky's paper: "2007 eq. 9" is from Linear comparative calibration
with correlated measurements (Kybernetika 43), and "2011 eq. 8" from Univariate linear calibration via replicated
errors-in-variables model. The papers treat a line. Read the files in this order:

- ``observations``: the data and their covariance V(theta) (2007 eq. 1 to 3), and its image Z (eq. 12).
- ``problem``: the constraint (eq. 4) and its linearisation (eq. 5 and 6).
- ``step``: the estimates in the linearised model (eq. 7 to 13).
- ``variances``: theta and its covariance W (eq. 16 to 18; 2011 eq. 8 and 9).
- ``likelihood``: the same theta where V is not linear in it, which goes beyond the papers.
- ``iteration``: the papers' algorithm, which repeats those steps. ``search`` falls back on ``safeguards``.
- ``kenward_roger``: small-sample inference (2007 eq. 19 to 28).
- ``estimator``: all of these in turn.
"""
