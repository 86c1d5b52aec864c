"""Derivatives of complex functions that are not holomorphic, by autodiff.

Such a function changes by df = a dz + b conj(dz), where a = df/dz and b = df/dconj(z) are its
Wirtinger derivatives. Its *slope* holds the same map as the images of dz = 1 and dz = j, which are
a + b and j (a - b). Forward-mode autodiff gives those directly, and the C kernel takes them.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# A function of up to so many ports is traced once for each of them, which spares products with 0.
UNROLLED_PORTS = 2


def wirtinger(function: Callable[[Array], Array]) -> Callable[[ArrayLike], tuple[Array, Array]]:
    """Transform `function(z)` into one that gives its derivatives by `z` and by `conj(z)`.

    Each has the shape of the function's value followed by that of `z`, as with `jax.jacfwd`.

    >>> import jaxcse
    >>> by_z, by_conjugate = jaxcse.wirtinger(lambda z: z * z.conj())(3 + 4j)
    >>> complex(by_z), complex(by_conjugate)
    ((3-4j), (3+4j))
    """

    def derivatives(z: ArrayLike) -> tuple[Array, Array]:
        at = jnp.asarray(z, complex)
        by_x, by_y = jax.jacfwd(lambda x, y: function(x + 1j * y), (0, 1))(at.real, at.imag)
        return (by_x - 1j * by_y) / 2, (by_x + 1j * by_y) / 2

    return derivatives


def slopes(
    function: Callable[[Sequence[Array]], object], ports: Sequence[Array] | Array
) -> list[Array] | Array:
    """The slopes of an elementwise function of some ports, each of which is (meters,).

    The function gives a tree of values. For each value in turn, the result has its changes as each
    port in turn changes by 1 and by j. That is (2 * values * ports, meters): a list of rows if the
    ports are few, and otherwise one array.
    """
    y = list(ports)

    def along(port: int, step: complex) -> list[Array]:
        def of_port(column: Array) -> object:
            return function([*y[:port], column, *y[port + 1 :]])

        return jax.tree.leaves(jax.jvp(of_port, [y[port]], [jnp.full_like(y[port], step)])[1])

    def along_all(steps: Array | np.ndarray) -> Array:
        return jnp.stack(
            jax.tree.leaves(jax.jvp(function, [y], [[jnp.full_like(y[0], s) for s in steps]])[1])
        )

    if len(y) <= UNROLLED_PORTS:
        found = [along(port, step) for port in range(len(y)) for step in (1, 1j)]
        return [column for value in zip(*found, strict=True) for column in value]
    return jax.vmap(along_all, out_axes=1)(np.kron(np.eye(len(y)), [[1], [1j]])).reshape(
        -1, len(y[0])
    )
