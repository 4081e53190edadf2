"""Write a covariance that jaxcal does not have, fit it, check a derivative of it, and simulate its coverage.

The data are simulated: the reference follows the laboratory's daily cycle, with an unknown amplitude and phase.
"""

import jax.numpy as jnp
import numpy as np

import jaxcal as jc

hours = np.arange(0, 60, 1.5)
lags = np.abs(hours[:, None] - hours)
cycle = np.cos(2 * np.pi * lags / 24)


def daily(theta, level):
    """White noise, and a cycle that forgets its phase within about ``memory`` hours."""
    return theta["noise"] ** 2 * jnp.eye(len(level)) + theta["swing"] ** 2 * cycle * jnp.exp(-lags / theta["memory"])


errors = jc.Covariance(daily, {"noise": 0.1, "swing": 0.3, "memory": 20.0}, bounds={"memory": (2, 200)})
standards = np.random.default_rng(0).uniform(1, 10, len(hours))
experiment = jc.Experiment(standards, [1.0, 2.0], x=jc.Instrument(u=0.02), y=jc.Instrument(cov=errors))

fit = jc.fit(*jc.simulate(0, experiment))
print(fit)

# The claim: the covariance changes with the memory by swing^2 cycle exp(-lag / memory) lag / memory^2.
theta = {name: fit.components[f"y {name}"] for name in ("noise", "swing", "memory")}
claimed = theta["swing"] ** 2 * cycle * np.exp(-lags / theta["memory"]) * lags / theta["memory"] ** 2
check = jc.check_derivative(lambda memory: daily(theta | {"memory": memory}, standards), claimed, theta["memory"])
print(f"\nThe derivative is right: {check.ok}")

print(f"In 200 runs, the 95 % region covers {jc.coverage(1, experiment, runs=200).rate:.2f}")
