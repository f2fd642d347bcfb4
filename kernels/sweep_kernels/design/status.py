"""What became of a design, and why."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of a design. The codes are stored in results and never change.

    Example:
        >>> import sweep
        >>> sweep.Status(sweep.place([[1]], [0], [-2]).status).name
        'impossible'
    """

    solved = 0
    ill_conditioned = 1
    not_certified = 2
    complex_only = 3
    impossible = 4
    not_found = 5
    not_applicable = 6
    invalid = 7


class Reason(IntEnum):
    """The cause behind a status. Its tens digit is that status."""

    advice: str

    def __new__(cls, code: int, advice: str = "") -> "Reason":
        member = int.__new__(cls, code)
        member._value_, member.advice = code, advice
        return member

    checked = 0, "The gain was checked on the closed loop."
    inaccurate = (
        10,
        "A gain was computed, but its poles miss the tolerance or are too sensitive to confirm in float64. "
        "Choose poles nearer the plant's own and further apart, use more inputs, or raise `tolerance`.",
    )
    gain_escapes = 11, "K(t) escapes to infinity where A - B K_S(t) is singular. Choose other, usually faster, poles."
    unbounded_transformation = 12, "The transformation to constant form grows with t, so its poles prove no stability."
    test_fails = 20, "Lunze's test is only sufficient: the loop may still be stable. Try another beta, or `verify`."
    no_beta = 21, "No beta passes Lunze's test, which is only sufficient. Try `stabilize` or `place_output`."
    unconfirmed = 22, "Lunze's test passes, but the closed loop is too near the axis to confirm. Try a larger beta."
    unclear_static_gain = 23, "The static gain is too nearly singular to invert in float64. Drop or change an output."
    too_stiff = 24, "The plant is stable, but too stiff for Lunze's test in float64. Drop its fastest modes."
    complex_gains = 30, "Every gain with these poles is complex. Move the poles, or add an input or output."
    fixed_mode = 40, "A mode that no input can move is not among the wanted poles. Include it, or add an actuator."
    unstable_fixed_mode = 41, "A mode that feedback cannot move is unstable. Add an actuator or sensor that reaches it."
    singular_plant = 42, "A is singular, and feedback of dx/dt cannot move a pole at zero. Use PD feedback."
    zero_pole = 43, "Feedback of dx/dt cannot put a pole at zero. Choose nonzero poles."
    unreachable = 44, "No gain, real or complex, gives these poles. Add an input or output, or try `stabilize`."
    not_conjugate = 45, "The poles are not closed under conjugation, so no real gain has them."
    zero_static_gain = 46, "The static gain lacks full row rank, so an integrator's pole stays at zero."
    search_failed = 50, "The search found no gain, though one may exist. Try other poles, or `stabilize`."
    not_stabilized = (
        51,
        "The search found no stabilising gain, though one may exist. Try more `starts` or more outputs.",
    )
    equations_unsolvable = (
        52,
        "The linear equations have no solution for these coefficients, though a gain may exist. "
        "Try other coefficients with the same poles, or `place_output`.",
    )
    too_few_channels = (
        53,
        "There are too few inputs or outputs, or they act on the wrong blocks, to assign every target, and this one "
        "is out of the method's reach. Try other coefficients with the same poles, or `place_output`.",
    )
    unclear_mode = 54, "A mode is coupled too weakly to move in float64, though a gain may exist. Add an actuator."
    unclear_equations = 55, "The equations for the gain are too nearly singular for float64, though one may exist."
    wrong_count = 60, "Give one pole for each state, or one for each controllable mode."
    ill_posed = 61, "The loop is ill posed: it does not determine dx/dt or u. For PD feedback, take X nonsingular."
    not_controllable = 62, "The method needs a controllable pair. Use the default method, or add an actuator."
    rank_lost = 63, "The controllability indices change with t, so the plant has no constant Frobenius form."
    pole_at_zero = 64, "A is singular and a wanted pole is zero, which this method does not cover. Use PD feedback."
    not_hessenberg = 65, "A is not lower block Hessenberg in these coordinates. Try `place_output`."
    singular_block = 66, "A block just above the diagonal of A is singular. This says nothing of controllability."
    overlapping_blocks = 67, "C reads a block to the right of the first block row that B drives. Try `place_output`."
    unstable_part = 68, "The part of the plant that must be stable is not. Stabilise it first, or try `stabilize`."
    not_measured = 69, "The unstable modes cannot be split off and read from the outputs. Try `stabilize`."
    not_finite = 70, "The plant or the target is not finite here."


class Fragility(IntEnum):
    """What a loop that feeds back dx/dt cannot tolerate, however little of it there is."""

    none = 0
    delay = 1
    lag = 2


FRAGILITY_WARNINGS = {
    Fragility.delay: "Any small delay in the actuators makes this loop unstable, though a small lag does not.",
    Fragility.lag: "Any small actuator lag makes this loop unstable.",
}

EQUATIONS = {
    "state": "u = -K x",
    "output": "u = K y",
    "derivative": "u = -K dx/dt",
    "pd": "u = -F x + D dx/dt",
    "integral": "u = K z, dz/dt = y - v",
    "measured": "u = K z, dz/dt = F z + G y",
}
