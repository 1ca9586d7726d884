"""The examples of the neural guide, with fewer steps and series."""

from examples import amortised, chirp, classifier


def test_the_warped_kernel_beats_a_stationary_fit_on_a_chirp(tmp_path):
    result = chirp.run(seed=11, steps=200, max_order=4, selection="bic")
    (error, density), (rival_error, rival_density) = result.score("warped"), result.score("stationary")
    assert error < 0.8 * rival_error
    assert density > rival_density + 0.1
    chirp.draw(result, tmp_path / "chirp.png")


def test_the_network_comes_near_maximum_likelihood(tmp_path):
    scores, frequencies = amortised.run(seed=11, steps=600, held_out=30)
    assert 0 < (scores["maximum likelihood"] - scores["network"]).mean() < 0.05
    amortised.draw(scores, frequencies, tmp_path / "amortised.png")


def test_both_classifiers_learn_and_so_does_the_smoothing_layer(tmp_path):
    results = classifier.run(seed=11, noise=0.2, steps=120)
    assert all(accuracy > 0.85 for _, accuracy in results.values())
    model = results["smoother"][0]
    assert model.smoother.kernel.raw_variance != 0
    classifier.draw(model, 0.2, tmp_path / "classifier.png")
