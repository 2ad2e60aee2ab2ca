"""A checkpoint knows its run by the inputs and the method, and by no fitted number."""

import json
from dataclasses import replace

import numpy as np
import pytest
from samples import ROOT
from scipy.stats import norm

import zfit_legendre_bump as lb
from zfit_legendre_bump.execution import checkpoint
from zfit_legendre_bump.search import search
from zfit_legendre_bump.studies.reviewing import whole
from zfit_legendre_bump.toys import old_fingerprints
from zfit_legendre_bump.toys.fingerprints import search_fingerprint

STORED = ROOT / "tests" / "stored"
EDGES = np.linspace(1, 5, 201)
COUNTS = np.rint(3000 * np.exp(-EDGES[1:] / 2))
MASSES = [2.0, 3.0]
REFUSED = "other data, settings or seed"


def hunt(signal=None, data=(COUNTS, EDGES), **options):
    return lb.BumpHunt(data, signal or lb.Gaussian(0.04), **options)


def on(**options):
    return hunt(background=lb.LegendreBackground(**options))


def every_stage(store, data=(COUNTS, EDGES)):
    """The run that made the stored checkpoints, and some numbers of each of its four stages."""
    searched, run = hunt(data=data), {"rng": 1, "checkpoint": store}
    scan = searched.scan(MASSES, expected=True, toys=50, **run)
    highest = scan.global_pvalue(toys=50, **run).highest
    review = lb.review(searched, [3.0], toys=10, **run)
    return scan["expected"], highest, review["bias"]["bias"], review["worst_case"]["coverage"]


def copied(name, folder):
    store = folder / "run.jsonl"
    store.write_text((STORED / name).read_text())
    return store


def records(store):
    return [json.loads(line) for line in store.read_text().splitlines()]


def rewrite_openings(store, **changes):
    changed = [each | changes if "settings" in each else each for each in records(store)]
    store.write_text("".join(json.dumps(each) + "\n" for each in changed))


@pytest.mark.parametrize("name", ["checkpoint_v3_stages.jsonl", "checkpoint_v4.jsonl"])
def test_every_stage_of_a_stored_checkpoint_resumes(name, tmp_path):
    store = copied(name, tmp_path)
    *kept, lost = stored = records(store)
    store.write_text("".join(json.dumps(each) + "\n" for each in kept))
    _, highest, *_ = every_stage(store)
    assert records(store)[:-1] == kept
    assert records(store)[-1]["piece"]["coverage"] == pytest.approx(
        lost["piece"]["coverage"], abs=0.05
    )
    (piece,) = (r["piece"] for r in stored if r.get("stage") == "Global toys" and "piece" in r)
    assert highest.tolist() == piece["highest"]


def test_old_stages_that_do_not_match_are_done_again_unless_the_data_differ(tmp_path):
    store = copied("checkpoint_v3_stages.jsonl", tmp_path)
    rewrite_openings(store, settings="of another scan")
    before = store.read_text()
    with pytest.raises(lb.InputError, match=REFUSED):
        every_stage(store, (COUNTS + 1, EDGES))
    with pytest.warns(UserWarning, match="done again") as caught:
        every_stage(store)
    assert len(caught) == 4
    assert store.read_text().startswith(before)


def test_the_last_digits_of_the_fits_do_not_matter(tmp_path, monkeypatch):
    rows, smooth = search.asymptotic_rows, whole.answers_at

    def other_rows(*arguments):
        columns, errors = rows(*arguments)
        moved = {name: columns[name] * 1.001 + 0.001 for name in ("significance", "yield_high")}
        return columns | moved, errors

    monkeypatch.setattr(search, "asymptotic_rows", other_rows)
    monkeypatch.setattr(whole, "answers_at", lambda *given: 1.02 * np.array(smooth(*given)))
    monkeypatch.delattr(old_fingerprints, "_fingerprint")  # it is for old stages only
    store = copied("checkpoint_v4.jsonl", tmp_path)
    every_stage(store)
    assert store.read_text() == (STORED / "checkpoint_v4.jsonl").read_text()


@pytest.mark.parametrize("change", [{"method": checkpoint.METHOD - 1}, {"tasks": "other masses"}])
def test_the_same_inputs_with_other_toys_are_done_again(change, tmp_path):
    store, given = tmp_path / "run.jsonl", {"expected": True, "toys": 50, "rng": 1}
    first = hunt().scan(MASSES, checkpoint=store, **given)
    rewrite_openings(store, **change)
    before = store.read_text()
    with pytest.raises(lb.InputError, match=REFUSED):
        hunt(window=20).scan(MASSES, checkpoint=store, **given)
    with pytest.warns(UserWarning, match="done again. Its 2 old pieces stay"):
        again = hunt().scan(MASSES, checkpoint=store, **given)
    assert again["expected"].tolist() == first["expected"].tolist()
    assert store.read_text().startswith(before)
    rewrite_openings(store, method=checkpoint.METHOD + 1)
    with pytest.raises(lb.InputError, match="later release"):
        hunt().scan(MASSES, checkpoint=store, **given)


def test_other_options_are_refused_by_each_stage(tmp_path):
    store = copied("checkpoint_v4.jsonl", tmp_path)
    run = {"rng": 1, "checkpoint": store}
    null = (1.01 * COUNTS, EDGES)
    scans = [{"toys": 60}, {"cl": 0.9}, {"cls": False}, {"null": null}, {"expected": False}]
    for change in [*scans, {"calculation": "asymptotic"}, {"masses": [2.0, 3.1]}]:
        with pytest.raises(lb.InputError, match=REFUSED):
            hunt().scan(**{"masses": MASSES, "expected": True, "toys": 50} | run | change)
    for scan, change in [
        (hunt().scan(MASSES), {"toys": 60}),
        (hunt().scan(MASSES), {"null": null}),
        (hunt().scan(MASSES[:1]), {}),
        (hunt().scan(MASSES, calculation="asymptotic"), {}),
        (hunt(window=20).scan(MASSES), {}),
    ]:
        with pytest.raises(lb.InputError, match=REFUSED):
            scan.global_pvalue(**{"toys": 50} | run | change)
    for change in [{"toys": 11}, {"masses": [2.5]}, {"energy": 20.0}, {"truths": {"mine": null}}]:
        with pytest.raises(lb.InputError, match=REFUSED):
            lb.review(hunt(), **{"masses": [3.0], "toys": 10} | run | change)
    assert store.read_text() == (STORED / "checkpoint_v4.jsonl").read_text()

    given = {"masses": [3.0], "penalties": [], "toys": 50, "checkpoint": tmp_path / "other.jsonl"}
    lb.validate(hunt(), **given)
    for change in [{"penalties": [1]}, {"injected": [2]}, {"cl": 0.9}, {"masses": [2.0]}]:
        with pytest.raises(lb.InputError, match=REFUSED):
            lb.validate(hunt(), **given | change)


def peak(width, mass=3):
    return np.diff(norm.cdf(EDGES, mass, width)), EDGES


def planned(change):
    plan = on(adapt=True).plan(MASSES)
    choices = {m: replace(c, roughness=c.roughness + change) for m, c in plan.choices.items()}
    return on(adapt=replace(plan, choices=choices))


def combined(efficiency=0.5, **options):
    return lb.CombinedHunt([hunt(), hunt()], efficiencies=[0.5, efficiency], **options)


def custom(width):
    return lb.CustomSignal(sigma=0.04, cdf=lambda x, mass: norm.cdf(x, mass, width))


def known(mass=4.0, width=0.04, **options):
    return on(components=[lb.Component(lb.Gaussian(width), mass=mass, **options)])


# Each makes one search for 0, and for 1 another that differs in just that input.
INPUTS = {
    "counts": lambda k: hunt(data=(np.full(200, 1e8) + k * (EDGES[1:] == 5), EDGES)),
    "edges": lambda k: hunt(data=(COUNTS, EDGES + 0.001 * k)),
    "variances": lambda k: hunt(data=lb.Spectrum(COUNTS, EDGES, variances=(2 + k) * COUNTS)),
    "projection": lambda k: hunt(data=lb.Spectrum(COUNTS, EDGES).projected(2 + k)),
    "sigma": lambda k: hunt(lb.Gaussian(lambda mass: 0.04 + 1e-4 * k * (mass == 3))),
    "sigma elsewhere": lambda k: hunt(lb.Gaussian(lambda mass: 0.04 + 0.01 * k * (mass > 4))),
    "tail": lambda k: hunt(lb.CrystalBall(0.04, 2, lambda mass: 3 + k)),
    "floating": lambda k: hunt(lb.Gaussian(lb.Floating(0.04, error=0.002 * (1 + k)))),
    "custom signal": lambda k: hunt(custom(0.04 + 1e-4 * k)),
    "shape of mass": lambda k: hunt(lambda mass: lb.CrystalBall(0.04, 2, 3 + k)),
    "template": lambda k: hunt(lb.Template(peak(0.04 + 0.001 * k), mass=3, sigma=0.04)),
    "morphed": lambda k: hunt(lb.MorphedSignal({2: peak(0.04, 2), 3: peak(0.04 + 0.01 * k)})),
    "mixture": lambda k: hunt(lb.Mixture([(0.5, custom(0.03)), (0.5, custom(0.05 + 0.01 * k))])),
    "method": lambda k: hunt(method=["aic-o", "aic"][k]),
    "submodels": lambda k: hunt(method=[[0, 1], [0, 1, 2 + k]]),
    "penalty": lambda k: hunt(penalty=1 + k),
    "window": lambda k: hunt(window=20 + k),
    "pvalue_from": lambda k: hunt(pvalue_from=["envelope", "wide"][k]),
    "vetoes": lambda k: hunt(vetoes=[(4.0, 4.1 + 0.1 * k)]),
    "lmax": lambda k: on(lmax=5 + k),
    "odd_lmax": lambda k: on(odd_lmax=11 + 2 * k),
    "link": lambda k: on(link=["linear", "log"][k]),
    "coordinate": lambda k: on(coordinate=lambda masses: masses ** (2 + k)),
    "shape": lambda k: on(shape=(COUNTS + k, EDGES)),
    "density": lambda k: on(shape=lb.Density(lambda x: x ** (-2.0 - k))),
    "adapt": lambda k: on(adapt=bool(k)),
    "lump": lambda k: on(adapt=True, lump=bool(k)),
    "plan": lambda k: planned(0.1 * k),
    "old plan": lambda k: on(adapt=STORED / ["plan_v2.json", "plan_v3.json"][k]),
    "component's mass": lambda k: known(mass=4 + 0.1 * k),
    "component's width": lambda k: known(width=lambda mass: 0.04 + 0.01 * k * (mass == 4)),
    "component's yield": lambda k: known(events=lb.Floating(100, error=10 + k)),
    "systematics": lambda k: hunt(systematics=lb.Systematics(spurious=lambda mass: mass + k)),
    "named": lambda k: hunt(systematics=lb.Systematics(name="a", efficiency=(-0.1, 0.1 + k / 10))),
    "shapes": lambda k: hunt(
        systematics=lb.Systematics(shapes=(custom(0.03), custom(0.05 + 0.01 * k)))
    ),
    "efficiency": lambda k: combined(lambda mass: 0.3 + 0.1 * k),
    "common": lambda k: combined(systematics=lb.Systematics(efficiency=0.1 + 0.1 * k)),
}


def of(searched):
    return search_fingerprint(searched._model, np.array(MASSES))


@pytest.mark.parametrize("name", INPUTS)
def test_every_input_enters_the_fingerprint(name):
    make = INPUTS[name]
    assert of(make(0)) == of(make(0)) != of(make(1))


def test_zfit_shapes_and_constraints_enter_the_fingerprint():
    import zfit

    def searched(tail=3.0, error=0.002, correlation=0.0):
        mu, sigma = zfit.Parameter("mu", 3.0, 2.9, 3.1), zfit.Parameter("sigma", 0.04, 0.02, 0.08)
        pdf = zfit.pdf.CrystalBall(mu, sigma, 1.5, tail, obs=zfit.Space("mass", 1, 5))
        covariance = error**2 * np.array([[1, correlation], [correlation, 1]])
        constraint = zfit.constraint.GaussianConstraint([mu, sigma], [3.0, 0.04], cov=covariance)
        return hunt(pdf, constraints=[constraint])

    changes = [{}, {"tail": 4.0}, {"error": 0.003}, {"correlation": 0.3}, {"correlation": 0.5}]
    fingerprints = [of(searched(**change)) for change in changes]
    assert len(set(fingerprints)) == len(changes)
    assert of(searched()) == fingerprints[0]


def test_names_and_last_digits_do_not_enter(tmp_path):
    def resolution(mass):
        return 0.02 * mass

    nearly = lb.Spectrum(COUNTS, np.nextafter(EDGES, 9), label="another label")
    other = hunt(lb.Gaussian(lambda m: m / 50 + 1e-17), nearly, penalty=2, window=25)
    assert of(hunt(lb.Gaussian(resolution))) == of(other)
    plan = on(adapt=True).plan(MASSES)
    plan.save(tmp_path / "plan.json")
    assert of(on(adapt=plan)) == of(on(adapt=tmp_path / "plan.json"))
