import contextlib
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from designs import Design, peak, scattered
from focal_orch import Focal, views
from focal_orch._shots import Shots
from focal_orch.fit import fit_hessian
from focal_orch.physics import RUBIDIUM_RESONANCES, SHG, Laser
from focal_orch.views._subject import NothingToShow, Subject
from seeds import first_that, fresh, usually

PLOTS = [name for name in views.__all__ if name.startswith("plot_") and name != "plot_lock"]


def searched(f, x0, **options):
    search = Focal(x0, **options)
    while len(points := search.ask()):
        search.tell(f(points))
    return search


@pytest.fixture(scope="module")
def search():
    def make():
        f = SHG(5, noise=0.01, seed=fresh())
        return searched(f, np.ones(5), evaluations=800, period=2 * np.pi)

    return first_that(lambda search: search.result().trusted, make)


@pytest.fixture(scope="module")
def result(search):
    return search.result()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label().startswith(label))
    return found


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def points(ax, label):
    (found,) = (c for c in ax.containers if c.get_label().startswith(label))
    return found


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.slow
def test_each_plot_labels_and_returns_the_axes_that_it_is_given(runs, name):
    ax = Figure().subplots()
    assert getattr(views, name)(runs.whole, ax) is ax
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert ax.get_title() == "Simulated SHG, 6 controls"


@pytest.mark.parametrize(
    ("f", "n", "evaluations"),
    [
        (lambda x: np.sin(1e9 * x.sum(1)), 3, 300),
        (lambda x: np.zeros(len(x)), 3, 300),
        (lambda x: np.full(len(x), np.nan), 2, 200),
        (lambda x: -(x[:, 0] ** 2), 1, 200),
        (lambda x: -(x**2).sum(1), 10, 30),
    ],
    ids=["noise", "flat", "bad", "one control", "tiny budget"],
)
def test_a_hopeless_search_is_drawn_or_refused_with_a_reason(f, n, evaluations):
    subject = Subject(searched(f, np.ones(n), evaluations=evaluations, bounds=(-2, 2)))
    for name in PLOTS:
        with contextlib.suppress(NothingToShow):
            getattr(views, name)(subject, Figure(dpi=30).subplots()).figure.draw_without_rendering()
    with contextlib.suppress(NothingToShow):
        views.corner_plot(subject, Figure(dpi=30)).draw_without_rendering()
    assert views.plot_spectrum(subject).has_data()


def test_the_spectrum_shows_values_errors_floor_and_theory(result):
    theory = SHG(5).hessian(result.optimum)
    ax = views.plot_spectrum(result, theory=theory)
    dots, _, (bars,) = points(ax, "measured")
    rank = result.rank
    np.testing.assert_array_equal(dots.get_ydata(), result.eigenvalues[:rank])
    heights = [np.ptp(segment[:, 1]) / 2 for segment in bars.get_segments()]
    np.testing.assert_allclose(heights, result.eigenvalue_stderr[:rank])
    assert line(ax, "theory").get_ydata()[0] == pytest.approx(np.linalg.eigvalsh(theory)[-1])
    assert ax.patches[0].get_label() == "noise floor"
    assert ax.get_ylabel() == "Eigenvalue (signal / rad²)"


def test_a_covariance_is_rescaled_and_says_so_and_a_fit_is_not(search, result):
    covariance = search.result("covariance")
    theory = 7 * covariance.eigenvalues
    ax = views.plot_spectrum(covariance, theory=theory, compare={"ours": result})
    np.testing.assert_allclose(points(ax, "the paper's method, rescaled")[0].get_ydata(), theory)
    np.testing.assert_array_equal(line(ax, "ours").get_ydata(), result.eigenvalues)
    assert "not trusted" in ax.texts[0].get_text()


def test_a_users_title_is_kept(result):
    ax = Figure().subplots()
    ax.set_title("mine", loc="left")
    assert views.plot_spectrum(result, ax).get_title() == ""
    assert ax.get_title(loc="left") == "mine"
    assert views.plot_spectrum(result).get_title() == "Signal against 5 controls"


def test_spectra_on_a_shared_axis_both_stay_in_view(result):
    left, right = Figure().subplots(1, 2, sharey=True)
    views.plot_spectrum(result, left)
    views.plot_spectrum(result.scaled(1e-3), right)
    low, high = left.get_ylim()
    assert low < 1e-6 * result.eigenvalues[0] and result.eigenvalues[0] < high


def test_each_kind_of_eigenvalue_is_in_the_legend(result):
    values = np.array([3.0, 2, 0.01, -0.01, -2])
    mixed = replace(result, eigenvalues=values, rank=2, noise_floor=np.full(5, 0.1), trusted=False)
    ax = views.plot_spectrum(mixed)
    assert len({kind.get_label() for kind in ax.containers} & set(legend(ax))) == 4


@pytest.mark.parametrize(("coupling", "clipped"), [(0.1, True), (0.5, False)])
def test_a_map_shows_its_diagonal_and_says_when_it_clips(result, coupling, clipped):
    matrix = np.diag(np.linspace(0.3, 1, 8)) + coupling * (np.eye(8, k=1) + np.eye(8, k=-1))
    large = {"matrix": matrix, "stderr": np.full((8, 8), 0.01), "period": np.zeros(8)}
    ax = views.plot_hessian(replace(result, optimum=np.zeros(8), **large))
    bar, strip = ax.child_axes
    np.testing.assert_array_equal(strip.containers[0][0].get_ydata(), np.diag(matrix))
    assert ax.collections[0].get_clim()[1] == (coupling if clipped else 1)
    assert ("clipped" in bar.get_ylabel()) == clipped


def test_a_saddle_is_not_hidden_by_the_log_scale(result):
    values = np.array([3.0, 2, 1, 0, -2])
    saddle = replace(result, eigenvalues=values, rank=3, noise_floor=np.full(5, 0.1), trusted=False)
    assert points(views.plot_spectrum(saddle), "negative")[0].get_xydata().tolist() == [[5, 2]]


def test_the_learning_rate_is_that_of_the_result():
    search = searched(SHG(5), np.ones(5), evaluations=300, period=2 * np.pi, survey=0)
    (x0, y0), (x1, y1) = views.plot_learning_rate(search).lines[1].get_xydata()
    assert (y1 - y0) / (x1 - x0) == pytest.approx(search.result().learning_rate)


def test_runs_share_axes_under_labels_that_stay_text(search):
    ax = views.plot_yield(search, label=r"$\oops$")
    views.plot_yield(search, ax, label="_hidden")
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == len({line.get_color() for line in ax.lines}) == 2


@pytest.mark.slow
def test_an_interrupted_run_is_drawn_with_its_own_names_and_units(runs):
    ax = views.plot_hessian(runs.failed)
    ax.figure.canvas.draw()
    assert [label.get_text().strip() for label in ax.get_xticklabels()][::2] == ["=x", "_z"]
    assert views.plot_yield(runs.failed).get_ylabel() == "Signal (nA)"


def test_resonances_stand_at_their_wavelengths(result):
    shaped = replace(result, wavelengths=Laser().wavelengths(5))
    ax = views.plot_eigenvectors(shaped, resonances=RUBIDIUM_RESONANCES | {"far": 400})
    upright = {name: line(ax, name).get_xdata()[0] for name in legend(ax) if name[0] in "5f"}
    assert upright == dict(RUBIDIUM_RESONANCES)


@pytest.mark.parametrize(("chirp", "dark"), [(0, 0), (500, 0), (500, 0.2)])
def test_the_pulse_is_as_long_as_theory_says_whatever_its_delay(result, chirp, dark):
    laser = Laser()
    nm, omega = laser.wavelengths(80), laser.frequencies(80) - laser.frequencies(80).mean()
    phase = (1 + 300 * omega + chirp / 2 * omega**2) % (2 * np.pi)
    shaped = replace(result, optimum=phase, wavelengths=nm, period=np.full(80, 2 * np.pi))
    counts = (laser.amplitudes(80) * 780 / nm) ** 2 + dark
    ax = views.plot_pulse(shaped, spectrum=(nm, counts), compressed=False)
    times, power = line(ax, "at best").get_data()
    shortest = 0.441 * 780**2 / 36 / 299.79
    stretch = np.hypot(1, 4 * np.log(2) * chirp / shortest**2)
    assert np.ptp(times[power > power.max() / 2]) == pytest.approx(shortest * stretch, rel=0.06)
    assert power.max() == pytest.approx(1 / stretch, rel=0.06)
    assert abs(times[power.argmax()]) < 1
    width = float(line(ax, "at best").get_label().split()[-3])
    assert 0 < width - np.ptp(times[power > power.max() / 2]) < 2 * (times[1] - times[0])
    assert legend(ax)[-1] == "computed, taking the laser as transform-limited"
    # If those phases have compressed the pulse, it was that long before them.
    ax = views.plot_pulse(shaped, spectrum=(nm, counts))
    before, after = (float(text.split()[-3]) for text in legend(ax)[:2])
    assert before == pytest.approx(width, rel=0.01) and after == pytest.approx(shortest, rel=0.1)
    assert line(ax, "at best").get_ydata().max() == pytest.approx(1)
    assert legend(ax)[-1] == "computed, taking the best pulse as transform-limited"


@pytest.mark.parametrize("method", ["fit", "covariance"])
def test_a_best_phase_is_unwrapped_and_has_its_polynomial(result, method):
    omega = Laser().frequencies(80) - Laser().frequencies(80).mean()
    cubic = -1500 * omega**2 / 2 + 6000 * omega**3 / 6
    phases = (1 + 200 * omega + cubic + 0.01 * scattered(80)) % (2 * np.pi)
    shaper = {"wavelengths": Laser().wavelengths(80), "period": np.full(80, 2 * np.pi)}
    figures = {"matrix": np.eye(80), "stderr": np.zeros((80, 80)) if method == "fit" else None}
    ax = views.plot_optimum(replace(result, method=method, optimum=phases, **shaper, **figures))
    assert points(ax, "best phase")[0].get_ydata() == pytest.approx(cubic, abs=0.1)
    said = re.findall(r"[DO]D (\S+)", line(ax, "GDD").get_label().replace("−", "-"))
    assert list(map(float, said)) == pytest.approx([-1500, 6000], rel=0.02)
    rough = replace(result, optimum=10 * scattered(80), **shaper, **figures)
    assert legend(views.plot_optimum(rough)) == ["best phase"]


def test_the_corner_plot_has_each_pairs_contours_and_the_shots():
    design, matrix = Design(300), np.array([[4, 1, 0], [1, 1, 0], [0, 0, 2]])
    labels = {"names": ["a", r"$\oops$", "c"], "units": ["mm", "fs", ""]}
    values = peak(design.points, matrix) + 0.005 * design.noise
    figure = views.corner_plot(Subject(design.fit(values, **labels), design.run(values)[1]))
    figure.draw_without_rendering()
    first, second, third, _ = figure.axes
    assert (second.get_xlabel(), second.get_ylabel(), third.get_ylabel()) == ("a (mm)", "c", "")
    for ax, pair in (first, [0, 1]), (second, [0, 2]), (third, [1, 2]):
        shots, contours = ax.collections
        assert len(shots.get_offsets()) > 150
        points = np.zeros((len(vertices := contours.get_paths()[1].vertices), 3))
        points[:, pair] = vertices
        assert ((points @ matrix) * points).sum(1) / 2 == pytest.approx(0.05, rel=0.15)


def test_a_coarse_grid_has_large_dots_and_yellow_is_high():
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    values = np.exp(-np.square(points).sum(1)) + 0.005 * scattered(81)
    shots = Shots.blank(81, 2)
    shots.points[:], shots.values[:], shots.stages[:] = points, values, "survey"
    dots = views.corner_plot(Subject(fit_hessian(points, values), shots)).axes[0].collections[0]
    red, green, blue, opacity = dots.get_facecolors()[values.argmax()]
    assert min(red, green, opacity) > 0.8 > blue and dots.get_sizes()[0] > 30


def test_modes_that_are_known_only_together_are_marked(result):
    groups, errors = np.array([0, 1, 1, 2, 2]), np.array([0.1, 0.7, 0.7, 0.7, 0.7])
    found = replace(result, mode_groups=groups, eigenvector_error=errors, rank=3, trusted=True)
    texts = {" ".join(text.get_text().split()) for text in views.plot_eigenvectors(found).texts}
    assert texts == {"± 5.7°", "2 and 3 may be mixed"}
    (band,) = (p for p in views.plot_spectrum(found).patches if "mixed" in p.get_label())
    assert 1 < band.get_x() < 2 and 3 < band.get_x() + band.get_width() < 4


def test_check_shots_are_marked_on_the_yield(search):
    shots = Subject(search).shots
    drawn = line(views.plot_yield(search), "check").get_ydata()
    np.testing.assert_array_equal(drawn, shots.values[shots.stages == "check"])


@usually
def test_the_best_setting_is_marked_while_a_sweep_steps_off_it():
    f = SHG(24)
    search = Focal(np.linspace(-2, 2, 24) ** 2, evaluations=3000, period=2 * np.pi)
    while [g.stage for g in search.generations].count("sweep") < 8:
        search.tell(f(search.ask()))
    numbers, signals = line(views.plot_yield(search), "at the best").get_data()
    before_last = search.generations[-2]
    assert len(numbers) == 21 and numbers[-1] == search.evaluations
    assert signals[-2:] == pytest.approx(f.signal(before_last.mean), abs=0.005)
    assert line(views.plot_steps(search), "typical").get_xdata()[-1] == search.evaluations


def test_the_animation_has_a_frame_for_each_generation(tmp_path):
    search = searched(SHG(4), np.ones(4), evaluations=40, population=10, survey=0)
    views.animate_spectrum(search).save(tmp_path / "a.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 4


def test_what_cannot_be_drawn_is_refused_with_the_reason(search, result):
    with pytest.raises(TypeError, match="give the run or the Focal"):
        views.plot_yield(result)
    with pytest.raises(TypeError, match="expected a HessianResult"):
        views.plot_spectrum("3fa2")
    with pytest.raises(TypeError, match="expected a HessianResult"):
        views.plot_yield([search, search])
    with pytest.raises(ValueError, match="only a survey"):
        views.plot_prediction(search.result("covariance"))
    with pytest.raises(ValueError, match="5 eigenvalues"):
        views.plot_spectrum(result, theory=[1, 2])
    with pytest.raises(ValueError, match="wavelengths"):
        views.plot_pulse(result)
