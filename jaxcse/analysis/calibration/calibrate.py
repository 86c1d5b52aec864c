"""`calibrate` and its result."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcse._compile import eagerly
from jaxcse._display import summary
from jaxcse._traced import refuse_traced
from jaxcse.analysis.calibration.posterior import Posterior
from jaxcse.analysis.calibration.scans import Scans, one_by_one
from jaxcse.analysis.calibration.search import Search
from jaxcse.analysis.calibration.unknowns import Unknowns, choose_unknowns
from jaxcse.errors import InputError, check_type, listing
from jaxcse.estimation.diagnosis import Diagnosis
from jaxcse.estimation.estimator import Estimator, setup_of
from jaxcse.estimation.result import Estimate
from jaxcse.estimation.statistics import require_options
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.scan import Measurements


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` finds, in per unit and radians.

    Attributes:
        value: For each argument that was given, such as "tap", the estimates in the order listed.
            A shunt is complex.
        sigma: Their standard deviations. A shunt has that of its conductance, plus j times that of
            its susceptance.
        network: The estimator's network, with the estimated parameters.
        estimate: Of the corrected readings on that network. It is a batch if the scans were.
        iterations: The steps that the parameters took.
    """

    value: dict[str, Array]
    sigma: dict[str, Array]
    network: Network
    estimate: Estimate
    iterations: int
    _posterior: Posterior

    @property
    def measurements(self) -> Measurements:
        """The corrected readings: `(value - bias) / gain`, with the sigma `sigma / |gain|`."""
        return self.estimate.scan

    def diagnose(self, scan: Measurements, *, level: float = 0.01, throw: bool = True) -> Diagnosis:
        """As `Estimator.diagnose` on the new `network`, with error bars that include the
        uncertainty of the parameters. It does not run under a JAX transform.

        Args:
            scan: One of the calibration's scans, or a later one, as its meters read it. The
                estimate is that of the corrected readings.
        """
        refuse_traced("Calibration.diagnose", scan=scan)
        with eagerly():
            return self._posterior.diagnose(scan, level, throw)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(values)} {name}" for name, values in self.value.items())
        scans = self.estimate.status.size
        return (
            f"Calibration({counts}, from {scans} scan{'s' * (scans > 1)} after {self.iterations} "
            f"iterations: objective {np.sum(np.asarray(self.estimate.objective)):.6g})"
        )

    def _repr_html_(self) -> str:
        unknowns, objective = self._posterior.unknowns, np.asarray(self.estimate.objective)
        arrays = unknowns.split(unknowns.given()), self.value, self.sigma
        rows = (
            (f"{name} of {element} {identifier}", *numbers)
            for name in self.value
            for element, identifiers in [unknowns.elements(name)]
            for identifier, *numbers in zip(
                identifiers, *(each[name].tolist() for each in arrays), strict=True
            )
        )
        facts = {"Scans": objective.size, "Objective": float(objective.sum())}
        title = f"Calibration of {self.network.topology.name}"
        return summary(title, facts, ("Parameter", "Given", "Estimated", "Sigma"), rows)


def calibrate(
    estimator: Estimator,
    scans: Measurements | Sequence[Measurements],
    *,
    tap: Iterable[Identifier] | None = None,
    shift: Iterable[Identifier] | None = None,
    r: Iterable[Identifier] | None = None,
    x: Iterable[Identifier] | None = None,
    b: Iterable[Identifier] | None = None,
    shunt: Iterable[Identifier] | None = None,
    gain: Iterable[int] | None = None,
    bias: Iterable[int] | None = None,
    prior_sigma: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Calibration:
    """Estimate up to 4096 parameters of the network and the meters, with the states of the scans.

    Args:
        estimator: Its network has the values to start from.
        scans: One scan of the estimator's layout, a list of them, or a batch whose `value` has
            the shape (scans, rows). They share the parameters, and each has its own state.
        tap, shift, r, x, b: The identifiers of the branches whose such parameter is unknown. A
            feeder's line has `r` and `x`: the means of the diagonals of its matrices R and X,
            each of which keeps its proportions. A feeder's transformer has a `tap`.
        shunt: The identifiers of the buses whose complex shunt admittance is unknown.
        gain, bias: The positions of rows, from 0, whose meter reads gain * truth + bias.
        prior_sigma: How far the parameters may be from the network's values, or from a gain of 1
            and a bias of 0, as a standard deviation in per unit or radians. Give one number, or a
            dictionary such as `{"tap": 0.05}` with a number or an array for some of the arguments.

    Raises:
        UnobservableError: If the readings cannot tell some parameters apart, from each other or
            from the states, and no `prior_sigma` holds them. The message names them.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> scan = jaxcse.simulate(network, 0)
    >>> wrong = network.replace(tap=network.tap.at[9].set(1.0))  # Branch 10 has a tap of 0.932
    >>> found = jaxcse.calibrate(jaxcse.Estimator(wrong, scan), scan, tap=[10])
    >>> bool(abs(found.value["tap"][0] - 0.932) < 3 * found.sigma["tap"][0] < 0.03)
    True
    """
    check_type("estimator", estimator, Estimator)
    setup = setup_of(estimator)
    require_options("calibrate", setup.options, loss=("squared", "huber"), weights=("sigma",))
    listed = dict(tap=tap, shift=shift, r=r, x=x, b=b, shunt=shunt, gain=gain, bias=bias)
    refuse_traced("calibrate", estimator=estimator, scans=scans, prior_sigma=prior_sigma, **listed)

    with eagerly():
        each, is_single = one_by_one("calibrate", setup, scans)
        unknowns = choose_unknowns(setup.network, setup.layout, listed)
        _check_taps(estimator, unknowns)
        found = Search(Scans(estimator, each, unknowns), unknowns.prior_weight(prior_sigma)).run()
        value, sigma = (
            {name: jax.device_put(part) for name, part in unknowns.split(vector).items()}
            for vector in (found.values, np.sqrt(np.diag(found.covariance)))
        )
        first = found.estimates[0]
        estimate = first if is_single else _stack(found.estimates)
        posterior = Posterior(estimator, unknowns, found.values, found.covariance)
        return Calibration(value, sigma, first.network, estimate, found.iterations, posterior)


def _check_taps(estimator: Estimator, unknowns: Unknowns) -> None:
    """A tap is either one number for all the scans, or an unknown of each."""
    listed = unknowns.elements("tap")[1].tolist() if "tap" in unknowns.positions else []
    if both := [branch for branch in listed if branch in estimator.tap_ids]:
        raise InputError(
            f"tap: the estimator finds the tap of branch {listing(both)} anew in each scan. To fit "
            'one ratio to all the scans, build it with taps="none", or leave that branch out.'
        )


def _stack(estimates: list[Estimate]) -> Estimate:
    """As `jax.vmap` would give them. The first scan's labels serve for all."""
    tree: Any = jax.tree.structure(estimates[0])
    leaves = zip(*map(jax.tree.leaves, estimates), strict=True)
    return tree.unflatten(jax.device_put(np.stack(leaf)) for leaf in leaves)
