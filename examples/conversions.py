"""Check the conversions of docs/conventions.md against the other libraries themselves.

    python -m examples.conversions

It needs celerite2, tinygp and EzTao.
"""

import re
from pathlib import Path

import numpy as np
import torch
from numpy.testing import assert_allclose

import gpytorch_sde as sde

X = np.array([0.0, 0.3, 1.0, 4.0])
from_roots = sde.CARMAKernel.from_roots


def read_page():
    """Return the names that the page's code defines."""
    text, names = (Path(__file__).parents[1] / "docs" / "conventions.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def oscillator(*values):
    return sde.OscillatorKernel(*values, dtype=torch.float64)


def check_celerite2(page):
    from celerite2 import terms

    for term, kernel in [
        (terms.RealTerm(a=2.0, c=0.3), from_roots([-0.3], variance=2.0)),
        (terms.ComplexTerm(a=2.0, b=0.2, c=0.3, d=1.1), page["from_complex_term"](2.0, 0.2, 0.3, 1.1)),
        (terms.SHOTerm(sigma=2.0, rho=3.0, Q=4.0), oscillator(1 / 3.0, 4.0, 2.0**2)),
        (terms.SHOTerm(S0=2.0, w0=3.0, Q=4.0), oscillator(3.0 / (2 * np.pi), 4.0, 2.0 * 3.0 * 4.0)),
        (terms.Matern32Term(sigma=2.0, rho=3.0, eps=1e-5), from_roots([-(3**0.5) / 3.0] * 2, variance=4.0)),
    ]:
        assert_allclose(kernel.autocovariance(X).detach(), term.get_value(X), rtol=1e-9)
        assert_allclose(kernel.psd(X).detach(), (8 * np.pi) ** 0.5 * term.get_psd(2 * np.pi * X), rtol=1e-8)


def check_tinygp(page):
    import jax
    from tinygp.kernels import quasisep

    alpha, beta = np.array([2.0, 0.7]), np.array([0.8, 1.5])
    with jax.enable_x64(True):
        for theirs, kernel in [
            (quasisep.Exp(3.0, 2.0), from_roots([-1 / 3.0], variance=4.0)),
            (quasisep.Matern32(3.0, 2.0), from_roots([-(3**0.5) / 3.0] * 2, variance=4.0)),
            (quasisep.SHO(3.0, 4.0, 2.0), oscillator(3.0 / (2 * np.pi), 4.0, 4.0)),
            (quasisep.CARMA(alpha, beta), page["from_alpha_beta"](alpha, beta)),
        ]:
            assert_allclose(kernel.autocovariance(X).detach(), theirs(X, X)[0], rtol=1e-9)


def check_eztao(page):
    from eztao.carma import CARMA_term, DRW_term, carma_psd

    ar, ma = np.array([0.7, 4.11, 2.005]), np.array([0.8, 1.5, 0.2])
    carma = page["from_alpha_beta"](ar[::-1], ma)
    for term, kernel in [
        (DRW_term(np.log(2.0), np.log(3.0)), from_roots([-1 / 3.0], variance=4.0)),
        (CARMA_term(np.log(ar), np.log(ma)), carma),
    ]:
        assert_allclose(kernel.autocovariance(X).detach(), term.get_value(X), rtol=1e-9)
    assert_allclose(carma.psd(X).detach(), 2 * carma_psd(ar, ma)(X), rtol=1e-9)


if __name__ == "__main__":
    for check in (check_celerite2, check_tinygp, check_eztao):
        check(read_page())
        print(check.__name__.removeprefix("check_"), "agrees")
