"""One short series of the 14-bus case. All the tests share its shapes, and so its programs."""

from functools import cache

import numpy as np

import jaxcse
from benchmarks.walks import walk
from tests import support
from tests.tracking.reference import Reference

CASE = support.network("case14")
TIMES = np.array([0, 1, 2.5, 3, 4, 7, 7.5, 8])
RELATIVE = 0.01
DRIFT = jaxcse.load_drift(CASE, relative=RELATIVE)
PMUS = slice(-4, None)  # The rows of the two PMUs


@cache
def walked():
    """SCADA is at the times 0, 3 and 7.5."""
    return walk(CASE, TIMES, RELATIVE, every=3)


def changed(at, value, scans=None):
    """The scans, with some other values."""
    scans = walked().scans if scans is None else scans
    values = np.array(scans.value)
    values[at] = value
    return scans.replace(value=values)


@cache
def estimator(**options):
    return jaxcse.Estimator(CASE, walked().scan, tolerance=1e-9, **options)


def track(scans=None, times=TIMES, *, drift=DRIFT, loss="squared", **options):
    scans = walked().scans if scans is None else scans
    return jaxcse.track(estimator(loss=loss), scans, times, drift=drift, **options)


@cache
def smoothed():
    return track()


def reference(scans=None, *, count=None, drift=DRIFT, cases=None, **options):
    """The direct solution for the first so many scans."""
    scans = walked().scans if scans is None else scans
    cases = (cases or [CASE] * len(TIMES))[:count]
    first = scans.replace(value=scans.value[:count])
    return Reference(cases, first, TIMES[:count], drift, walked().truth[:count], **options)


def sigmas(found, t):
    return np.array([found.vm_sigma[t], found.va_sigma[t]])
