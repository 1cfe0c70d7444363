"""Redraw the FOCAL paper's result figures from simulation, and print what they measure.

python benchmarks/paper_figures.py             # everything, at the paper's size, into docs/images
python benchmarks/paper_figures.py overview    # only the README's picture
"""

import argparse
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy.optimize import minimize

from focal_orch import Focal, HessianResult, open_store, recover_hessian, views
from focal_orch.devices import simulated_bench
from focal_orch.hessian._budget import usual_budget
from focal_orch.physics import RUBIDIUM_RESONANCES, SHG, Ellipse, Laser, Rubidium
from focal_orch.plans import focal

TURN = 2 * np.pi
# The paper's settings. It gives no population for the ellipse; c_cov is from its table.
PAPER: dict[str, dict[str, Any]] = {
    "ellipse": {"sigma0": 0.075, "c_cov": 0.04, "alpha": 0.1, "parents": 15},
    "rubidium": {"sigma0": 0.075 * TURN, "c_cov": 0.07, "alpha": 0.25, "parents": 10},
    "shg": {"sigma0": 0.1 * TURN, "c_cov": 0.04, "alpha": 0.1, "parents": 15},
}
SYSTEMS = {"ellipse": "noisy ellipse", "rubidium": "rubidium", "shg": "SHG"}
METHODS = "The paper's method", "The same on pure noise", "This package's survey"
ALL = slice(None)
VARIANTS: dict[str, dict[str, Any]] = {
    "full": {},
    "sep": {"kernel": "sep"},
    "iso": {"kernel": "iso"},
    "csa": {"climb": "csa"},
    "noise": {},
}


@dataclass
class Study:
    n: int
    evaluations: int
    seed: int
    folder: Path
    searches: dict[tuple[str, str], Focal] = field(default_factory=dict)
    results: dict[tuple[str, str], HessianResult] = field(default_factory=dict)

    def system(self, *names: str) -> str:
        return f"Simulated {' and '.join(SYSTEMS[name] for name in names)}, {self.n} controls"

    def landscape(self, name: str) -> Any:
        if name == "ellipse":
            return Ellipse(self.n, seed=self.seed)
        return {"shg": SHG, "rubidium": Rubidium}[name](self.n, noise=0.01, seed=self.seed)

    def unit(self, name: str) -> float:
        """The paper gives yields relative to the transform-limited pulse's."""
        return 1 if name == "ellipse" else self.landscape(name).signal(np.zeros(self.n))

    def search(self, name: str, variant: str = "full") -> Focal:
        """The paper's Algorithm 1 in one of its VARIANTS, or as "fit" our default run."""
        if (name, variant) in self.searches:
            return self.searches[name, variant]
        f, rng = self.landscape(name), np.random.default_rng([1, self.seed])
        spread = {"ellipse": 1, "rubidium": 0, "shg": np.pi}[name]
        options = {} if variant == "fit" else PAPER[name] | VARIANTS[variant] | {"survey": 0}
        options |= {"period": f.period, "maximize": f.maximize, "seed": self.seed}
        x0 = rng.uniform(-spread, spread, self.n)
        search = self.searches[name, variant] = Focal(x0, evaluations=self.evaluations, **options)
        unit = self.unit(name)
        while len(points := search.ask()):
            search.tell(rng.normal(size=len(points)) if variant == "noise" else f(points) / unit)
        return search

    def result(self, name: str, variant: str = "full") -> HessianResult:
        if (name, variant) not in self.results:
            nm = None if name == "ellipse" else Laser().wavelengths(self.n)
            found = self.search(name, variant).result()
            self.results[name, variant] = replace(found, wavelengths=nm)
        return self.results[name, variant]

    def theory(self, name: str) -> np.ndarray:
        """The exact Hessian at the optimum itself, in the units of `search`."""
        f, top = self.landscape(name), np.zeros(self.n)
        if name == "rubidium":
            top = minimize(lambda x: -f.signal(x), self.result(name).optimum, tol=1e-9).x
        return f.hessian(top) / self.unit(name)

    def save(self, figure: Figure, name: str, dpi: int = 90) -> None:
        path = self.folder / f"{name}.png"
        figure.savefig(path, dpi=dpi)
        with Image.open(path) as image:  # A palette makes the file a third of the size.
            small = image.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE, dither=0)
        small.save(path, optimize=True)


def panels(
    system: str, *titles: str, rows: int = 1, shared: slice = slice(0)
) -> tuple[Figure, Any]:
    """A column for each title. The `shared` panels have one vertical scale."""
    figure = Figure(figsize=(4.6 * len(titles), 0.3 + 4.5 * rows), layout="constrained")
    figure.suptitle(system, weight="bold")
    axes = list(figure.subplots(rows, len(titles)).flat)
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, pad=15)
    for ax in axes[shared][1:]:
        ax.sharey(axes[shared][0])
    return figure, axes


def spectra(study: Study) -> None:
    print("Spectrum: RMS decades up to scale, over the modes above 1e-4 of the stiffest.")
    print("Matrix: relative error; a covariance at its best scale, a fit as it is.")
    print("+filter: the same run, inverted with the paper's Tikhonov filter.")
    for name in PAPER:
        theory = study.theory(name)
        exact = np.linalg.eigvalsh(theory)[::-1]
        modes = exact >= 0.999e-4 * exact[0]
        results = {v: study.result(name, v) for v in ("full", "csa", "noise", "fit")}
        figure, axes = panels(study.system(name), *METHODS, shared=ALL)
        for variant, ax in zip(("full", "noise"), axes, strict=False):
            filtered = study.search(name, variant).result(regularization="tikhonov")
            results[f"{variant}+filter"] = filtered
            compare = {"Tikhonov filter": filtered}
            compare |= {"default CMA-ES": results["csa"]} if variant == "full" else {}
            views.plot_spectrum(results[variant], ax, theory=theory, compare=compare, label="FOCAL")
        views.plot_spectrum(results["fit"], axes[2], theory=theory)
        study.save(figure, f"paper-spectrum-{name}")
        for variant, result in results.items():
            matrix, decades = result.matrix, ""
            if variant == "fit":
                truth = study.landscape(name).hessian(result.optimum) / study.unit(name)
            else:
                truth, matrix = theory, matrix * np.sum(matrix * theory) / np.sum(matrix**2)
                decades = f"{np.log10(result.eigenvalues[modes] / exact[modes]).std():.2f}"
            error = np.linalg.norm(matrix - truth) / np.linalg.norm(truth)
            print(f"  {name:9}{variant:13} spectrum {decades:5} matrix {error:6.1%}")
        if name == "rubidium":
            print("  rubidium's exact spectrum:", np.round(exact[:10] / exact[0], 2))


def climbs(study: Study) -> None:
    print("Yield: the mean shot of the last tenth, relative to the transform-limited pulse.")
    print("Step: from 0 at its lower bound to 1 at its upper bound, in the last tenth.")
    for name in "rubidium", "shg":
        titles = "Yield by kernel", "Step, full kernel", "Step on pure noise"
        figure, axes = panels(study.system(name), *titles, shared=slice(1, 3))
        for kernel in "full", "sep", "iso":
            views.plot_yield(study.search(name, kernel), axes[0], label=kernel)
            last = last_tenth(study.search(name, kernel))
            print(f"  {name:9}{kernel:6} yield {np.mean([g.yield_mean for g in last]):.3f}")
        axes[0].set_ylabel("Yield / transform-limited")
        for variant, ax in zip(("full", "noise"), axes[1:], strict=True):
            views.plot_steps(study.search(name, variant), ax)
            last = last_tenth(study.search(name, variant))
            steps = np.transpose([(g.step_low, g.practical_step, g.step_high) for g in last])
            places = [np.mean((s - low) / (high - low)) for low, s, high in (steps, np.log(steps))]
            print(f"  {name:9}{variant:6} step  {places[0]:.2f} linear, {places[1]:.2f} log")
        study.save(figure, f"paper-climb-{name}")


def last_tenth(search: Focal) -> list[Any]:
    return [g for g in search.generations if g.evaluations > 0.9 * search.evaluations]


def rubidium(study: Study) -> None:
    print("Overlap of the five stiffest modes with the exact five, from 0 to 1.")
    figure, axes = panels(study.system("rubidium"), *METHODS, rows=2)
    exact = np.linalg.eigh(study.theory("rubidium")).eigenvectors[:, -5:]
    for column, variant in enumerate(["full", "noise", "fit"]):
        result = study.result("rubidium", variant)
        views.plot_hessian(result, axes[column])
        views.plot_eigenvectors(result, axes[3 + column], resonances=RUBIDIUM_RESONANCES)
        overlap = np.sum((exact.T @ result.eigenvectors[:, :5]) ** 2) / exact.shape[1]
        print(f"  rubidium {variant:6} {overlap:.2f}")
    study.save(figure, "paper-rubidium")


def learning(study: Study) -> None:
    print("Learning rate per 1,000 evaluations, and R² of the straight line.")
    system = study.system("rubidium", "shg")
    figure, axes = panels(system, "Rubidium", "SHG", shared=ALL)
    for name, ax in zip(("rubidium", "shg"), axes, strict=True):
        for variant, label in ("full", "signal"), ("noise", "pure noise"):
            search = study.search(name, variant)
            views.plot_learning_rate(search, ax, label=label)
            curve = [(g.evaluations, np.log10(g.condition)) for g in search.generations]
            r2, rate = np.corrcoef(np.transpose(curve))[0, 1] ** 2, search.result().learning_rate
            print(f"  {name:9}{variant:6} {1000 * rate:.3f}  R² {r2:.2f}")
    study.save(figure, "paper-learning")

    figure, axes = panels(system, "Rubidium", "SHG", "SHG's settings on pure noise", shared=ALL)
    for run, ax in zip(
        [("rubidium", "full"), ("shg", "full"), ("shg", "noise")], axes, strict=True
    ):
        views.plot_spectrum_evolution(study.search(*run), ax)
    study.save(figure, "paper-evolution")
    ax = Figure(figsize=(4.6, 3.4), layout="constrained").subplots()
    ax.set_title(study.system("shg"))
    movie = views.animate_spectrum(study.search("shg"), ax)
    movie.save(path := study.folder / "paper-evolution.gif", writer="pillow", dpi=80)
    with Image.open(path) as gif:
        frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(gif)][::-2][::-1]
    palette = frames[-1].quantize(12, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=0) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=150, loop=0, optimize=True)


def overview(study: Study) -> None:
    """The README's first run, through the plan and the store."""
    shots = min(study.evaluations, usual_budget(study.n))
    bench, engine = simulated_bench("shg", study.n, seed=study.seed), RunEngine()
    plan = focal(bench.detectors, bench.controls, evaluations=shots, seed=study.seed)
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        run = store.catalog[engine(plan, store)[0]]
        result = recover_hessian(run)
        titles = "It finds the best setting", "and the Hessian there,", "with its eigenvalues"
        figure, axes = panels(f"{study.system('shg')}, {result.evaluations:,} shots", *titles)
        views.plot_yield(run, axes[0])
    views.plot_hessian(result, axes[1])
    views.plot_spectrum(result, axes[2], theory=bench.true_hessian(result.optimum))
    study.save(figure, "overview", dpi=115)


def main() -> None:
    parts = {part.__name__: part for part in (spectra, climbs, rubidium, learning, overview)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("-n", type=int, default=80, help="how many controls")
    parser.add_argument("--evaluations", type=int, default=30_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("-o", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    args.o.mkdir(parents=True, exist_ok=True)
    study = Study(args.n, args.evaluations, args.seed, args.o)
    for name in args.parts or parts:
        parts[name](study)


if __name__ == "__main__":
    main()
