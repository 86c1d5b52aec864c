"""Without a kernel that JAX accepts, jaxcse warns once and goes on with the JAX back end."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import jaxlib
import numpy as np
import pytest

import jaxcse
from jaxcse.kkt import native
from tests import support

# A handler that tells XLA that it speaks another version of the interface.
STRANGER = """
#include "xla/ffi/api/c_api.h"
XLA_FFI_Error *jaxcse_stranger(XLA_FFI_CallFrame *frame) {
    const XLA_FFI_Metadata_Extension *extension = (const void *)frame->extension_start;
    extension->metadata->api_version.major_version = 99;
    return 0;
}
"""


def missing(folder):
    return None, "was not built"


def damaged(folder):
    (folder / "kernel.so").write_text("This is no library.")
    return SimpleNamespace(origin=str(folder / "kernel.so")), "cannot load it"


def rejected(folder):
    (folder / "kernel.c").write_text(STRANGER)
    flags = "-shared", "-fPIC", "-I", Path(jaxlib.__file__).parent / "include"
    command = [os.environ.get("CC", "cc"), *flags, "kernel.c", "-o", "kernel.so"]
    subprocess.run(command, cwd=folder, check=True)
    return SimpleNamespace(origin=str(folder / "kernel.so")), "cannot load it.*99"


@pytest.fixture(params=[missing, damaged, rejected])
def cause(request, tmp_path, monkeypatch):
    spec, message = request.param(tmp_path)
    util = SimpleNamespace(find_spec=lambda name: spec)
    monkeypatch.setattr(native, "importlib", SimpleNamespace(util=util))
    monkeypatch.setattr(native, "ROUTINES", ["stranger"])
    native._load.cache_clear(), native.is_available.cache_clear()
    yield message
    native._load.cache_clear(), native.is_available.cache_clear()


def test_auto_warns_once_and_native_is_refused(cause):
    network, scan, optimum = support.small("small-shunts")
    with pytest.warns(jaxcse.JaxcseWarning, match=cause) as caught:
        first, second = (jaxcse.Estimator(network, scan) for _ in range(2))
    assert (len(caught), first.kernel, second.kernel) == (1, "jax", "jax")
    np.testing.assert_allclose(first(scan).voltage, optimum, atol=1e-6, rtol=0)
    with pytest.raises(jaxcse.InputError, match=cause):
        jaxcse.Estimator(network, scan, backend="native")
