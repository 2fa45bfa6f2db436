import jax
import numpy as np
import pytest
import scipy.optimize

from jaxslots.data.piano.canonical import Canonical
from jaxslots.data.piano.performance import unit_power
from jaxslots.data.piano.toy_piano import toy_piece
from jaxslots.models.demix import spectra
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.dictionary import make_templates
from jaxslots.models.demix.scores import best_thresholds, count_frames


def papers_spectrogram(sound):
    return np.asarray(jax.jit(spectra.PAPER)(np.pad(sound, (2048, 2048 + -len(sound) % 512))))


@pytest.fixture(scope="module")
def problem():
    """The paper's bands: a dictionary of one piano, and a piece on another."""
    front = spectra.PAPER
    templates = make_templates(front, Canonical(None).notes(front.rate), attacks=False)
    return templates, papers_spectrogram(unit_power(toy_piece(1, front.rate).sound))[100:132]


@pytest.mark.parametrize("method", ["adam", "fista"])
def test_with_no_penalties_it_equals_scipys_nnls(problem, method):
    templates, spectrogram = problem
    wanted = np.stack([scipy.optimize.nnls(templates.T.astype(float), frame)[0] for frame in spectrogram])
    assert 0.05 < np.mean(wanted > 0) < 0.5  # The constraint binds.
    found = jax.jit(Demixer(method, 3000))(templates, spectrogram.reshape(2, 16, -1)).reshape(wanted.shape)
    np.testing.assert_allclose(found, wanted, atol=1e-3 * wanted.max())


def test_with_penalties_it_follows_projected_adam_in_pytorch(problem, torch):
    from benchmarks.demix_twin import objective

    templates, spectrogram = problem
    steps, weights = 40, (0.01, 0.3)
    activations = torch.zeros(len(spectrogram), len(templates), requires_grad=True)
    optimizer = torch.optim.Adam([activations], 0.05, eps=1e-8 / len(spectrogram))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(torch.tensor(templates), torch.tensor(spectrogram), activations, *weights).backward()
        optimizer.step()
        schedule.step()
        activations.data.clamp_(min=0)
    found, plain = (
        jax.jit(Demixer("adam", steps, *its))(templates, spectrogram) for its in (weights, (0, 0))
    )
    assert np.abs(found - plain).max() > 0.02 and found.max() > plain.max() / 2
    np.testing.assert_allclose(found, activations.detach(), atol=1e-3)


def test_the_papers_sparsity_leaves_quiet_notes_their_activations(problem):
    templates, levels = problem[0], np.float32([0.05, 0.2, 1])[:, None, None]
    found = jax.jit(Demixer("adam", 200, 1e-4, 1e-4))(templates, levels * np.tile(templates[40], (8, 1)))
    np.testing.assert_allclose(found[..., 40] / levels[..., 0], 1, atol=0.1)


def test_the_papers_front_end_equals_librosas():
    import librosa

    sound = np.random.default_rng(0).normal(size=150_000).astype("f")
    wanted = librosa.feature.melspectrogram(
        y=sound, sr=44100, n_fft=4096, hop_length=512, n_mels=256, power=1, htk=True, norm=None
    )
    np.testing.assert_allclose(papers_spectrogram(sound), wanted.T * 4 / 4096, rtol=1e-3, atol=1e-5)


def test_thresholds_are_each_keys_best():
    from sklearn.metrics import f1_score, precision_recall_curve

    rng = np.random.default_rng(0)
    true = rng.random((4000, 88)) < 0.2
    true[:, 0] = False
    activations = (
        np.geomspace(0.003, 0.3, 88) * np.exp(rng.normal(2 * true, 1)) * (rng.random(true.shape) < 0.9)
    )
    best = best_thresholds(sum(map(count_frames, np.split(activations, 4), np.split(true, 4))))
    assert best[1:].min() < best[0] < best[1:].max()
    for key in (1, 40, 87):
        precision, recall, _ = precision_recall_curve(true[:, key], activations[:, key])
        most = np.max(2 * precision * recall / (precision + recall + 1e-12))
        assert f1_score(true[:, key], activations[:, key] > best[key]) > most - 0.005


def test_ssim_equals_scikit_images():
    from skimage.metrics import structural_similarity

    from jaxslots.metrics.images import ssim

    rng = np.random.default_rng(0)
    true = rng.exponential(size=(40, 64)).astype("f") ** 2
    for found in (true + rng.normal(size=true.shape).astype("f"), true[::-1]):
        wanted = structural_similarity(
            true, found, data_range=true.max(), gaussian_weights=True, use_sample_covariance=False
        )
        assert ssim(true, found) == pytest.approx(wanted, abs=1e-3)
