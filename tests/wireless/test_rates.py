"""The rate expressions against the formulas, written out link by link."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from scamodel import ModelError, wireless
from scamodel.language.atoms import Checked
from scamodel.language.tags import Tag

K, N = 3, 5
RNG = np.random.default_rng(0)
GAINS = RNG.integers(1, 9, (K, K, N)).astype(float)
POWERS = RNG.uniform(0.1, 1, (K, N))


def gaussian(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def gram(matrix):
    return matrix @ matrix.conj().mT


CHANNELS = np.round(4 * gaussian(K, K, 2, 4))
COVARIANCES = gram(gaussian(K, 4, 4)) / 50
NOISES = gram(gaussian(K, 2, 2))


def powers(values=POWERS):
    return [cp.Variable(np.shape(value), nonneg=True, value=value) for value in values]


def covariances(values=COVARIANCES):
    return [cp.Variable(value.shape, hermitian=True, value=value) for value in values]


def siso(gains=GAINS, p=POWERS, noise=1.0):
    links = range(len(p))
    noise = np.broadcast_to(noise, p.shape)
    heard = [noise[i] + sum(gains[i, j] * p[j] for j in links if j != i) for i in links]
    return [np.sum(np.log(1 + gains[i, i] * p[i] / heard[i])) for i in links]


def mimo(channels=CHANNELS, q=COVARIANCES, noise=1.0, serving=None):
    """Equation (27)."""
    rates, serving = [], serving or range(len(q))
    for i, own in enumerate(serving):
        h = channels[i, own]
        floor = noise[i] if isinstance(noise, list) else noise
        r = floor if np.ndim(floor) else floor * np.eye(len(h))
        for j, tx in enumerate(serving):
            if j != i:
                r = r + channels[i, tx] @ q[j] @ channels[i, tx].conj().T
        rates.append(np.log(np.linalg.det(np.eye(len(q[i])) + h.conj().T @ np.linalg.inv(r) @ h @ q[i]).real))
    return rates


def nodes(expression):
    yield expression
    for argument in expression.args:
        yield from nodes(argument)


def run_checks(rates):
    for rate in rates:
        for node in nodes(rate):
            if isinstance(node, Checked):
                pickle.loads(pickle.dumps(node.check))(node.args[0].value)


def agree(rates, expected):
    run_checks(rates)
    np.testing.assert_allclose([rate.value for rate in rates], expected, rtol=1e-8, atol=1e-12)


def parameter(value):
    return cp.Parameter(np.shape(value), complex=np.iscomplexobj(value), value=value)


def mapping(table, convert=lambda entry: entry):
    return {key: convert(table[key]) for key in np.ndindex(table.shape[:2])}


def cells(table, shape=(K, K)):
    array = np.empty(shape, dtype=object)
    for key in np.ndindex(shape):
        array[key] = table[key]
    return array


def changed(array, index, value):
    array = array.astype(np.result_type(array, value))
    array[index] = value
    return array


FORMS = {
    "array": lambda a: a,
    "lists": lambda a: a.tolist(),
    "single": lambda a: a.astype(np.complex64 if np.iscomplexobj(a) else np.float32),
    "fortran": np.asfortranarray,
    "padded": lambda a: a[None, ..., None],
    "cells": cells,
    "mapping": mapping,
    "mapping of lists": lambda a: mapping(a, lambda entry: entry.tolist()),
    "mapping of sparse": lambda a: mapping(a, sp.csr_matrix),
    "mapping of matrices": lambda a: mapping(a, lambda entry: entry.view(np.matrix)),
    "parameter": parameter,
    "padded parameter": lambda a: parameter(a[None]),
    "scaled parameter": lambda a: 2 * parameter(a / 2),
    "mapping of parameters": lambda a: mapping(a, parameter),
    "mixed": lambda a: [[parameter(x) if j == 1 else x for j, x in enumerate(row)] for row in a],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_channels(form):
    agree(wireless.siso_rates(form(GAINS), powers()), siso())
    agree(wireless.mimo_rates(form(CHANNELS), covariances()), mimo())
    np.testing.assert_allclose(wireless.siso_rate_values(form(GAINS), POWERS), siso())
    np.testing.assert_allclose(wireless.mimo_rate_values(form(CHANNELS), covariances()), mimo())


@pytest.mark.parametrize(
    "form",
    [*FORMS.values(), sp.csr_array, sp.coo_matrix, lambda a: a.astype(int), lambda a: a.view(np.matrix)],
)
@pytest.mark.parametrize("shape", [(K,), (K, 1)])
def test_one_carrier(form, shape):
    gains, p = changed(GAINS[..., 0], (0, 1), 0), POWERS[:, 0]
    if form is FORMS["mapping of matrices"]:
        gains = gains[..., None]
    agree(wireless.siso_rates(form(gains), powers(p.reshape(shape))), siso(gains, p))


def test_matlab_files(tmp_path):
    noise = np.array([1.0, 2.0, 3.0])
    saved = {"g": cells(GAINS), "h": cells(CHANNELS), "noise": noise, "r": cells(NOISES, (K,)), "s": 2}
    scipy.io.savemat(tmp_path / "data.mat", saved)
    data = scipy.io.loadmat(tmp_path / "data.mat")
    agree(wireless.siso_rates(data["g"], powers(), data["noise"]), siso(noise=noise[:, None]))
    agree(wireless.mimo_rates(data["h"], covariances(), data["r"]), mimo(noise=list(NOISES)))
    agree(wireless.mimo_rates(data["h"], covariances(), data["s"]), mimo(noise=2))


@pytest.mark.parametrize("form", [lambda a: a, parameter])
def test_every_form_of_noise(form):
    levels = POWERS + 1
    for noise, full in [(2.0, 2.0), (levels[:, 0], levels[:, :1]), (levels[0], levels[0]), (levels, levels)]:
        agree(wireless.siso_rates(GAINS, powers(), form(noise)), siso(noise=full))
    agree(wireless.siso_rates(GAINS, powers(), [form(2.0), form(np.full(N, 2.0)), 2]), siso(noise=2))
    for noise in [2.0, NOISES[0]]:
        agree(wireless.mimo_rates(CHANNELS, covariances(), form(noise)), mimo(noise=noise))
    for noise in [levels[:, 0], NOISES]:
        agree(wireless.mimo_rates(CHANNELS, covariances(), form(noise)), mimo(noise=list(noise)))


def test_noise_with_as_many_links_as_carriers():
    gains, p, noise = GAINS[..., :K], POWERS[:, :K], np.array([1.0, 2.0, 3.0])
    with pytest.raises(ModelError, match="ambiguous"):
        wireless.siso_rates(gains, powers(p), noise)
    agree(wireless.siso_rates(gains, powers(p), noise[:, None]), siso(gains, p, noise[:, None]))


def test_physical_units_and_round_off():
    agree(wireless.siso_rates(GAINS * (1e-13 + 1e-29j), powers(), 1e-13), siso())
    noise = 1e-13 * changed(NOISES, (0, 0, 1), NOISES[0, 0, 1] * (1 + 1e-12))
    agree(wireless.mimo_rates(CHANNELS * 1e-13**0.5, covariances(), noise), mimo(noise=list(NOISES)))


def test_unequal_antennas():
    receive, transmit = [1, 2, 3], [2, 3, 2]
    channels = {(i, j): gaussian(K, K, receive[i], transmit[j])[i, j] for i, j in np.ndindex(K, K)}
    q, noise = [gram(gaussian(n, n)) for n in transmit], [2.0, NOISES[0], 0.5]
    for form in (channels, cells(channels), cells(channels).tolist()):
        agree(wireless.mimo_rates(form, covariances(q), noise), mimo(channels, q, noise))
    np.testing.assert_allclose(wireless.mimo_rate_values(channels, q, noise), mimo(channels, q, noise))


def test_one_link_and_dead_links():
    agree(wireless.siso_rates(2, cp.Variable(value=3.0)), [np.log(7)])
    agree(wireless.siso_rates(GAINS[0, 0], powers(POWERS[:1])), siso(p=POWERS[:1]))
    agree(wireless.mimo_rates(CHANNELS[0, 0], covariances()[0]), mimo(q=COVARIANCES[:1]))
    dead = changed(CHANNELS, (1, 1), 0)
    absent = {key: value for key, value in mapping(dead).items() if key != (1, 1)}
    for form in (dead, absent):
        agree(wireless.mimo_rates(form, covariances()), mimo(dead))


@pytest.mark.parametrize("form", [FORMS["array"], mapping])
def test_zero_cross_links_are_left_out(form):
    p = powers()
    rates = wireless.siso_rates(form(changed(GAINS, (0, 2), 0)), p)
    assert {variable.id for variable in rates[0].variables()} == {p[0].id, p[1].id}


def test_only_a_variable_of_the_links_own_is_tagged():
    p = powers()
    assert all(rate.owners[0] is own for rate, own in zip(wireless.siso_rates(GAINS, p), p))
    assert [isinstance(r, Tag) for r in wireless.siso_rates(GAINS, [p[0], 2 * p[0], p[2]])] == [0, 0, 1]
    rows = wireless.siso_rates(GAINS, cp.Variable((K, N), value=POWERS))
    v = [cp.Variable((4, 4), complex=True, value=np.linalg.cholesky(q)) for q in COVARIANCES]
    precoded = wireless.mimo_rates(CHANNELS, [x @ x.H for x in v])
    agree(rows, siso())
    agree(precoded, mimo())
    assert not any(isinstance(rate, Tag) for rate in rows + precoded)


@pytest.mark.parametrize("form", [FORMS["array"], mapping, parameter])
@pytest.mark.parametrize("serving", [[0, 1, 0], [1, 1, 1], [0, 0, 0]])
def test_broadcast(form, serving):
    channels, q = form(CHANNELS[:, :2]), covariances()
    rates = wireless.broadcast_rates(channels, q, serving, 2.0)
    agree(rates, mimo(noise=2.0, serving=serving))
    np.testing.assert_allclose(
        wireless.mimo_rate_values(channels, q, 2.0, serving=serving), [r.value for r in rates]
    )
    assert all(rate.owners[0] is own for rate, own in zip(rates, q))


@pytest.mark.parametrize("form", [FORMS["array"], mapping])
def test_the_callers_arrays_are_neither_changed_nor_shared(form):
    gains, noise = GAINS.copy(), np.ones((K, N))
    rates = wireless.siso_rates(form(gains), powers(), noise)
    assert (gains == GAINS).all()
    gains[:], noise[:] = 0, 7
    agree(rates, siso())


@pytest.mark.parametrize("form", [FORMS["array"], mapping])
@pytest.mark.parametrize(
    "value, message",
    [(np.nan, "NaN"), (np.inf, "infinite"), (-80, "negative.*dB"), (1j, "complex.*amplitudes")],
)
def test_bad_gains_are_named(form, value, message):
    with pytest.raises(ModelError, match=f"receiver 1 from transmitter 2.*{message}"):
        wireless.siso_rates(
            form(1e-15 * changed(GAINS, (1, 2, 3), 0) + changed(0 * GAINS, (1, 2, 3), value)), powers()
        )


def test_bad_parameter_values_are_named_by_the_check():
    gains, noise = cp.Parameter((K, K, N)), cp.Parameter(K)
    rates = wireless.siso_rates(gains, powers(), noise)
    assert len({id(node) for rate in rates for node in nodes(rate) if isinstance(node, Checked)}) == 2
    gains.value, noise.value = changed(GAINS, (2, 0, 1), -1), np.ones(K)
    with pytest.raises(ModelError, match=r"receiver 2 from transmitter 0.*negative"):
        run_checks(rates)
    gains.value, noise.value = GAINS, np.array([1, 0, 1])
    with pytest.raises(ModelError, match="noise of link 1 must be positive"):
        run_checks(rates)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"gains": GAINS.T}, r"shape \(5, 3, 3\).*\(3, 3, 5\)"),
        ({"gains": cp.Parameter((K, K, N), complex=True)}, "amplitudes"),
        ({"gains": cp.Variable((K, K, N))}, "holds a variable"),
        ({"gains": {(0, 3): GAINS[0, 0]}}, "numbered from 0"),
        ({"gains": {"a": 1}}, "pairs of integers"),
        ({"gains": mapping(GAINS[:2, :2])}, "no entry for receiver 2"),
        ({"gains": mapping(GAINS) | {(1, 0): [1, 2]}}, "receiver 1 from transmitter 0 has shape"),
        ({"gains": [[1, 2], [3]]}, "unequal lengths"),
        ({"gains": "gains.mat"}, "numbers"),
        ({"powers": []}, "empty"),
        ({"powers": [cp.Variable(N), cp.Variable(N), cp.Variable(2)]}, "link 2 has shape"),
        ({"powers": covariances()}, "mimo_rates"),
        ({"noise": -100}, "dBm"),
        ({"noise": np.ones((N, K))}, "noise has shape"),
    ],
)
def test_bad_siso_input(change, message):
    with pytest.raises(ModelError, match=message):
        wireless.siso_rates(**{"gains": GAINS, "powers": powers()} | change)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"channels": CHANNELS.mT}, "receive antennas, 4"),
        ({"channels": CHANNELS[:, :, 0, :, None]}, "receive antennas, 4"),
        ({"channels": changed(CHANNELS, (2, 1, 0, 0), np.nan)}, "receiver 2 from transmitter 1.*NaN"),
        ({"channels": mapping(CHANNELS) | {(1, 0): np.ones((3, 4))}}, "receiver 1 disagree"),
        ({"covariances": [cp.Variable((4, 4)) for _ in range(K)]}, "hermitian=True"),
        ({"covariances": [cp.Variable((4, 2)) for _ in range(K)]}, "square"),
        ({"noise": 1e-13 * changed(NOISES, 1, 1)}, "link 1 is not positive definite"),
        ({"noise": 1e-13 * np.array([[2, 1], [0, 2]])}, "not Hermitian"),
        ({"noise": np.eye(4)}, "noise has shape"),
    ],
)
def test_bad_mimo_input(change, message):
    with pytest.raises(ModelError, match=message):
        wireless.mimo_rates(**{"channels": CHANNELS, "covariances": covariances()} | change)


@pytest.mark.parametrize("form", [FORMS["array"], mapping])
@pytest.mark.parametrize(
    "serving, message", [([1, 2, 2], "from 0"), ([0, 1], "shape"), ([0, 0.5, 1], "index")]
)
def test_bad_serving(form, serving, message):
    with pytest.raises(ModelError, match=message):
        wireless.broadcast_rates(form(CHANNELS[:, :2]), covariances(), serving)
