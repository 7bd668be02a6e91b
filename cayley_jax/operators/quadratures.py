"""The two Hermitian controls of a complex drive."""

from .._inputs import OperatorLike, check_square, refuse_superoperator
from .operator import Matrix
from .reading import for_sums, without_tidyup


def quadratures(a: OperatorLike) -> list[OperatorLike]:
    """Returns the two Hermitian controls that one complex amplitude drives.

    Amplitudes are real, so a complex amplitude u fills two controls, with its real and its
    imaginary part. On these two operators, that gives the term `(u a^H + conj(u) a) / 2`.

    `pulses.Carrier` gives the imaginary part Q the opposite sign. A pulse that was designed on
    these controls, in the frame that rotates at w, is therefore played in the laboratory as
    `Carrier(pulse, -w)`, on the control `a + a^H` and with `w a^H a` added to the drift. That wave
    is `I cos(wt) + Q sin(wt)`.

    Args:
        a: A square operator, such as the one that lowers an oscillator.

    Returns:
        The list `[(a + a^H) / 2, i (a^H - a) / 2]`. Both are of the same kind as `a`, so they keep
        its `dims` and stay sparse.

    Raises:
        ValueError: If `a` is not square.
        TypeError: If `a` is a superoperator.

    Examples:
        >>> x, y = cj.quadratures([[0, 1], [0, 0]])
        >>> np.allclose(2 * x, [[0, 1], [1, 0]]), np.allclose(2 * y, [[0, -1j], [1j, 0]])
        (True, True)
    """
    refuse_superoperator(a, "a")
    a = for_sums(a, "a")
    check_square(a.shape, "a")
    with without_tidyup():
        half: OperatorLike = 0.5 * a
        if isinstance(half, Matrix):
            raised = half.adjoint()
        elif hasattr(half, "trans"):  # `dag` does nothing to what QuTiP has judged Hermitian
            raised = half.trans().conj()
        else:
            raised = half.dag() if hasattr(half, "dag") else half.conj().T
        return [half + raised, 1j * (raised - half)]
