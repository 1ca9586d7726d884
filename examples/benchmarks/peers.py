"""One CARMA model's log-likelihood in each peer, as functions to time. Import after limiting the threads."""

import celerite.solver
import celerite2
import celerite2.jax
import gpytorch
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
import torch
from tinygp.kernels import quasisep

jax.config.update("jax_enable_x64", True)


def celerite_terms(roots):
    """Return the rows (a, c) of the real terms and (a, b, c, d) of the complex ones, for unit variance."""
    roots = np.asarray(roots, dtype=complex)
    weights = np.array(
        [1 / (np.prod(-root - roots) * np.prod(np.delete(root - roots, k))) for k, root in enumerate(roots)]
    )
    weights /= weights.sum().real
    real, upper = roots.imag == 0, roots.imag > 0
    complex_terms = [2 * weights[upper].real, -2 * weights[upper].imag, -roots[upper].real, roots[upper].imag]
    return np.array([weights[real].real, -roots[real].real]), np.array(complex_terms)


def _total(terms):
    return sum(terms[1:], terms[0])


def _celerite2_kernel(module, real, oscillating):
    terms = [module.terms.RealTerm(a=a, c=c) for a, c in real.T]
    return _total(terms + [module.terms.ComplexTerm(a=a, b=b, c=c, d=d) for a, b, c, d in oscillating.T])


def celerite2_jax(real, oscillating, t, y, noise):
    process = celerite2.jax.GaussianProcess(_celerite2_kernel(celerite2.jax, real, oscillating))
    process.compute(t, diag=noise, check_sorted=False)
    return process.log_likelihood(y)


def tinygp_jax(real, oscillating, t, y, noise):
    terms = [quasisep.Exp(scale=1 / c, sigma=jnp.sqrt(a)) for a, c in real.T]
    if oscillating.size:
        terms += [_Oscillation(*term) for term in oscillating.T]
    return tinygp.GaussianProcess(_total(terms), t, diag=noise, assume_sorted=True).log_probability(y)


class _Oscillation(quasisep.Quasisep):
    """A celerite term. tinygp's own needs each term to be a valid covariance, which a CARMA's are not."""

    a: jax.Array
    b: jax.Array
    c: jax.Array
    d: jax.Array

    def design_matrix(self):
        return jnp.array([[-self.c, -self.d], [self.d, -self.c]])

    def stationary_covariance(self):
        return jnp.array([[self.a, self.b], [self.b, -self.a]])

    def observation_model(self, x):
        return jnp.array([1.0, 0.0])

    def transition_matrix(self, x1, x2):
        lag = x2 - x1
        cos, sin = jnp.cos(self.d * lag), jnp.sin(self.d * lag)
        return jnp.exp(-self.c * lag) * jnp.array([[cos, -sin], [sin, cos]])


def jitted(function, arguments, gradient, batched=False):
    """Return a call of a JAX likelihood that waits for its result, with the gradient in the model."""
    if gradient:
        function = jax.value_and_grad(function, argnums=(0, 1))
    compiled = jax.jit(jax.vmap(function) if batched else function)
    arguments = [jnp.asarray(argument) for argument in arguments]

    def call():
        result = jax.block_until_ready(compiled(*arguments))
        return result[0] if gradient else result

    return call


def celerite1(real, oscillating, t, y, noise, gradient):
    """Call the solver itself, which spares celerite its Python layer."""
    solver, nothing = celerite.solver.CholeskySolver(), (np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
    model = (0.0, *real, *oscillating, *nothing)

    def value():
        solver.compute(*model, t, noise)
        return -0.5 * (solver.dot_solve(y) + solver.log_determinant() + len(t) * np.log(2 * np.pi))

    # Its gradient routine has another constant term, so its value is not comparable.
    return (lambda: solver.grad_log_likelihood(*model, t, y, noise) and None) if gradient else value


def celerite2_numpy(real, oscillating, t, y, noise):
    process = celerite2.GaussianProcess(_celerite2_kernel(celerite2, real, oscillating))

    def value():
        process.compute(t, diag=noise, check_sorted=False)
        return process.log_likelihood(y)

    return value


def dense_gpytorch(real, oscillating, t, y, noise, gradient):
    real, oscillating = (torch.tensor(each, requires_grad=gradient) for each in (real, oscillating))
    t, y, noise = (torch.from_numpy(each) for each in (t, y, noise))

    def call():
        lags, covariance = (t[:, None] - t).abs(), torch.diag(noise)
        for a, c in real.T:
            covariance = covariance + a * torch.exp(-c * lags)
        for a, b, c, d in oscillating.T:
            covariance = covariance + torch.exp(-c * lags) * (
                a * torch.cos(d * lags) + b * torch.sin(d * lags)
            )
        value = gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), covariance).log_prob(y)
        if gradient:
            value.backward()
        return value.detach()

    return call


def linear_peers(roots, t, y, noise, gradient):
    """Return each linear-time peer's name and call."""
    arguments = (*celerite_terms(roots), t, y, noise)
    calls = {"celerite": celerite1(*arguments, gradient)}
    if not gradient:
        calls["celerite2"] = celerite2_numpy(*arguments)
    calls["celerite2 JAX"] = jitted(celerite2_jax, arguments, gradient)
    calls["tinygp"] = jitted(tinygp_jax, arguments, gradient)
    return calls
