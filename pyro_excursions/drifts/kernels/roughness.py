"""Where finely sampled curves jump, or have a bump that a coarser mesh could miss."""

from typing import Any

import numpy as np

from pyro_excursions.compiling import inlined, kernel

JUMP, EDGE = 1, 2
# A solver's step or cell spans about this many samples.
_COARSE = 16
_STRIDES = (2, 12, 48)
# A rough stretch longer than this share of the samples is too wide for a solver to miss.
_WIDE = 1 / 8
# A cubic through every stride misses this share of a bump whose sd is 1.3 strides.
_NARROW = 0.15


@inlined
def _change(curve: Any, i: int) -> float:
    i = min(max(i, 0), len(curve) - 2)
    return float(curve[i + 1] - curve[i])


@inlined
def _remove_jumps(curve: Any, smooth: Any, weights: Any, marks: Any) -> None:
    smooth[0], jumped = curve[0], 0.0
    for i in range(len(curve) - 1):
        change = curve[i + 1] - curve[i]
        if abs(change) * weights[i] > 1:
            # The median of four neighbours ignores the other edge of a narrow pulse.
            a, b = _change(curve, i - 2 if i > 1 else 3), _change(curve, i - 1 if i else 4)
            c, d = _change(curve, i + 1), _change(curve, i + 2)
            usual = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) / 2
            if abs(change - usual) * weights[i] > 1 and abs(change - usual) > abs(usual) / 2:
                marks[i] |= JUMP
                jumped += change - usual
        smooth[i + 1] = curve[i + 1] - jumped


@inlined
def _mark_edges(rough: Any, stride: int, marks: Any) -> None:
    first = last = -1
    for i in range(len(rough) - 2 * stride):
        if rough[i]:
            first, last = i if first < 0 else first, i
        elif first >= 0 and i > last + 4 * stride:
            if last - first < _WIDE * len(rough):
                marks[max(first - stride, 0)] |= EDGE
                marks[last + stride] |= EDGE
            first = -1


@kernel
def mark(curves: Any, weights: Any, power: float) -> Any:
    """For `curves` [laws, curves, samples], marks [laws, samples].

    `JUMP` is before a jump, and `EDGE` at each end of a narrow rough stretch. A change that lasts
    a solver's step matters if it exceeds 1 / `weights` [laws, samples]. Its effect grows as its
    width to the `power`.
    """
    laws, count, samples = curves.shape
    marks, smooth = np.zeros((laws, samples), np.uint8), np.empty(samples)
    for law in range(laws):
        rough, weight = np.zeros((len(_STRIDES), samples), np.bool_), weights[law]
        for curve in range(count):
            _remove_jumps(curves[law, curve], smooth, weight, marks[law])
            for level, stride in enumerate(_STRIDES):
                scale, found = (stride / _COARSE) ** power, rough[level, 2 * stride :]
                far, near, middle = smooth, smooth[stride:], smooth[2 * stride :]
                next_, last = smooth[3 * stride :], smooth[4 * stride :]
                for i in range(len(last)):
                    miss = abs(middle[i] - (4 * (near[i] + next_[i]) - far[i] - last[i]) / 6)
                    bulge = abs(middle[i] - (far[i] + last[i]) / 2)
                    matters = miss * scale * weight[i + 2 * stride] > 1
                    found[i] |= matters & (miss > _NARROW * bulge)
        for level, stride in enumerate(_STRIDES):
            _mark_edges(rough[level], stride, marks[law])
    return marks
