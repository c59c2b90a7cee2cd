"""Arithmetic that the compiler can vectorise."""

from numpy.typing import NDArray

from odtrformula.core.kernels import kernel


@kernel(fastmath={"contract"}, forceinline=True)
def bounded_exp(x: float) -> float:
    """exp(x), with x held to [-36, 36], to about 10 digits. The C library's is not vectorised."""
    t = (-36.0 if x < -36.0 else 36.0 if x > 36.0 else x) * (1 / 256)
    tail = 1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * (1 / 40320)))
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * tail))))
    for _ in range(8):
        value *= value
    return value


@kernel(fastmath={"contract", "reassoc"})
def dot(left: NDArray, right: NDArray) -> float:
    """An inner product that never starts BLAS threads."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
