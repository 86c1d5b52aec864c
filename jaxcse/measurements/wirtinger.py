"""Derivatives of complex functions that are not holomorphic, by autodiff.

Such a function changes by df = a dz + b conj(dz), where a = df/dz and b = df/dconj(z) are its
Wirtinger derivatives. Its *slope* holds the same map as the images of dz = 1 and dz = j, which are
a + b and j (a - b). Forward-mode autodiff gives those directly, and the kernel works with them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

UNROLLED_PORTS = 3


def wirtinger(function: Callable[[Array], Any]) -> Callable[[ArrayLike], tuple[Array, Array]]:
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


def columns(ports: Array) -> list[Array]:
    return [ports[:, k] for k in range(ports.shape[1])]


def side_by_side(arrays: Sequence[Array]) -> Array:
    """`jnp.stack(arrays, -1)`, which XLA takes up to three times as long over."""
    place, found = np.arange(len(arrays)), arrays[0][..., None]
    for k in range(1, len(arrays)):
        found = jnp.where(place == k, arrays[k][..., None], found)
    return found


def slopes(function: Callable[[Sequence[Array]], Array], ports: Array) -> Array:
    """The slopes of a function that treats each row of `ports` on its own.

    `function` takes the columns of `ports`. If its value has the shape (rows, ...), the slopes
    have the shape (rows, ..., ports, 2).
    """
    y = columns(ports)

    def along(port: int, step: complex) -> Array:
        def of_port(column: Array) -> Array:
            return function([*y[:port], column, *y[port + 1 :]])

        return jax.jvp(of_port, [y[port]], [jnp.full_like(y[port], step)])[1]

    def along_all(steps: Any) -> Array:
        return jax.jvp(function, [y], [[jnp.full_like(y[0], s) for s in steps]])[1]

    count = len(y)
    if count <= UNROLLED_PORTS:  # Spares the products with zero, but compiles once for each port
        found = side_by_side([along(port, step) for port in range(count) for step in (1, 1j)])
    else:
        found = jax.vmap(along_all, out_axes=-1)(np.kron(np.eye(count), [[1], [1j]]))
    return found.reshape(*found.shape[:-1], count, 2)
