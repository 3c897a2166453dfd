"""The core refuses whatever would lead a pointer astray."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import as_strided
from oracles import close, gaussian, normal

from torch_oasis import kernels, select_landmarks
from torch_oasis._native.core import WIDTHS, Core, Panels
from torch_oasis.kernels._expansion import Columns

pytestmark = pytest.mark.skipif(not WIDTHS, reason="the core is not built")
ones = np.ones


Keys = namedtuple("Keys", "steps floor weights")


def calls(core):
    """Sound arguments for each function."""

    def packed(depth, columns):
        return core.pack(torch.ones(depth, columns, dtype=torch.float64))

    kernel, x = (3, 0, ones(3), ones(3), 1.0, 0.0, 1, packed(3, 5), None), ones((7, 3))
    expansion = (2, *kernel[1:7], packed(4, 5), np.array([0, 2]))
    stats = ones(7), ones(5), ones(5)
    keys = Keys([1.0] * 4, 0.0, ones(7))
    centres = [ones((5, 3)), packed(4, 5), ones(3), 1.0, 1.0]
    sets = [ones((2, 7, 3)), ones((2, 7)), ones((2, 3))]
    supports = ones((7, 2), "i8"), ones((7, 2)), ones(7), ones((7, 4))
    return {
        "pack": [ones((3, 5)), packed(3, 5), -1],
        "pack_points": [kernel, ones((5, 3))],
        "values": [expansion, x, ones((7, 5))],
        "expand": [kernel, x, packed(5, 2), False, ones((7, 2))],
        "expand_directly": [0, 0, 1.0, ones(3), x, ones((5, 3)), ones((5, 2)), ones((7, 2))],
        "extend": [kernel, x, packed(9, 5), ones((7, 9)), 4, *stats, np.arange(7)],
        "multiply": [x, packed(3, 5), 1.0, False, ones((7, 5))],
        "multiply_flat": [x, ones((3, 5)), 1.0, ones((7, 5))],
        "multiply_both_ways": [x, packed(3, 5), ones((7, 5)), ones((5, 7)), ones((10, 3))],
        "pivots": [np.eye(7), ones(7), ones((4, 7)), 0, keys, [0.0, 0], np.arange(4)],
        "moments": [x, ones(3), ones((2, 6))],
        "sketch": [kernel, x, ones(7), 1, ones((4, 5)), ones((2, 7)), ones((2, 5))],
        "lower_distances": [*centres, x, np.arange(7), ones(7), np.zeros(7, np.intp), 0.0],
        "take_farthest": [x, ones(7), 1.0, 0.0, 0, np.arange(4)],
        "pivots_in_sets": [*sets, [0, 4, 1.0, 0.0, 1], [1.0] * 6, np.zeros((2, 4), np.intp)],
        "nearest": [x, packed(4, 5), np.arange(7)],
        "pursue": [np.eye(3), ones(3), x, ones((7, 3)), 0.0, 0.0, *supports],
    }


def spoilt(value):
    """Each way in which one argument can be wrong, whatever its use."""
    if isinstance(value, Panels):
        array, columns = value
        yield from (
            array,
            Panels(array, 0),
            Panels(array, 999),
            Panels(array[:, 1:].copy(), columns),
        )
        yield from (Panels(array[:, :, :1].copy(), 1), Panels(array[:, ::-1], columns))
        yield Panels(array.astype("f4"), columns)
    elif isinstance(value, Keys):
        yield from (value[:-1], list(value), value._replace(steps=[0.0] * 4))
        yield from (value._replace(weights=bad) for bad in spoilt(value.weights))
    elif isinstance(value, tuple):
        yield from (value[:-1], (6, *value[1:]), (0, -1, *value[2:]), (*value[:6], 0, *value[7:]))
        # Other measures need other depths, and only an expansion may leave out features.
        yield from ((other, *value[1:]) for other in {2, 3, 5} - {value[0]})
        yield from ((*value[:8], np.array(bad)) for bad in ([0, 3], [-1, 2], [2, 0]))
        for i, part in enumerate(value):
            yield from ((*value[:i], bad, *value[i + 1 :]) for bad in spoilt(part))
    elif isinstance(value, np.ndarray):
        unaligned = np.zeros(value.nbytes + 1, "u1")[1:].view(value.dtype).reshape(value.shape)
        yield from (value[..., 1:].copy(), value[None], value.tolist(), unaligned)
        others = ("f4", "f8", "i4", "i8", ">f8", ">i8")
        yield from (value.astype(other) for other in others if other != value.dtype)


# Arguments whose last dimension no other argument fixes.
ANY_LENGTH = {
    ("lower_distances", 6),
    ("take_farthest", 0),
    ("take_farthest", 5),
    ("pivots_in_sets", 5),
}


@pytest.mark.parametrize("width", WIDTHS)
def test_each_argument_is_checked(width):
    core = Core(width, torch.float64)
    for name, sound in calls(core).items():
        core.call(name, *sound)
        for i, argument in enumerate(sound):
            ways = spoilt(argument)
            if (name, i) in ANY_LENGTH:  # the first way is to shorten it
                core.call(name, *sound[:i], next(ways), *sound[i + 1 :])
            for bad in ways:
                with pytest.raises((ValueError, TypeError)):
                    core.call(name, *sound[:i], bad, *sound[i + 1 :])


@pytest.mark.parametrize(
    ("name", "place", "bad", "message"),
    [
        ("values", 2, ones((6, 5)), "number of rows"),
        ("values", 2, as_strided(ones(99), (7, 5), (16, 8)), "overlap"),
        ("values", 2, np.broadcast_to(ones(5), (7, 5)), "read-only"),
        ("values", 1, as_strided(ones(99), (7, 3), (20, 8)), "aligned|dtype"),
        ("expand_directly", 1, 99, "profile"),
        ("expand_directly", 4, ones((3, 7)).T, "gaps"),
        ("pack", 2, 1, "wrong size"),
        ("extend", 3, None, "no factor"),
        ("extend", 3, ones((9, 7)).T, "gaps"),
        ("extend", 4, 3, "not new"),
        ("extend", 4, 10, "not new"),
        ("extend", 5, ones(14)[::2], "gaps"),
        ("extend", 3, ones((6, 9)), "out of range"),
        ("extend", 8, np.arange(7) - 1, "out of range"),
        ("extend", 8, np.arange(7) // 2, "do not ascend"),
        ("multiply_flat", 1, ones((5, 3)).T, "gaps"),
        ("multiply_both_ways", 4, ones((9, 3)), "not whole"),
        ("multiply_both_ways", 3, ones((7, 5)).T, "gaps"),
        ("pivots", 3, 5, "no room"),
        ("pivots", 3, -1, "no room"),
        ("pivots", 2, ones((7, 4)).T, "gaps"),
        ("sketch", 3, 4, "outside the sketch"),
        ("sketch", 3, -1, "outside the sketch"),
        ("sketch", 5, ones((7, 2)).T, "gaps"),
        ("nearest", 0, ones((3, 7)).T, "gaps"),
        ("pursue", 2, ones((3, 7)).T, "gaps"),
        ("pursue", 6, ones((7, 4), "i8"), "outside the number of atoms"),
        ("pursue", 6, ones((7, 0), "i8"), "outside the number of atoms"),
        ("moments", 0, ones((3, 7)).T, "gaps"),
        ("lower_distances", 6, np.arange(7) + 1, "out of range"),
        ("lower_distances", 5, ones((3, 7)).T, "gaps"),
        ("take_farthest", 0, ones((3, 7)).T, "gaps"),
        ("pivots_in_sets", 0, ones((2, 3, 7)).swapaxes(1, 2), "gaps"),
        ("pivots_in_sets", 5, np.zeros((2, 8), np.intp), "longer than a set"),
        ("moments", 2, ones((0, 6)), "gaps"),
    ],
)
def test_sizes_and_strides_must_suit_their_use(name, place, bad, message):
    core = Core("plain", torch.float64)
    arguments = calls(core)[name]
    arguments[place] = bad
    with pytest.raises(ValueError, match=message):
        core.call(name, *arguments)


def test_an_unknown_width_is_refused():
    with pytest.raises(ValueError, match="this processor lacks"):
        Core("avx1024", torch.float64).call("values")


def test_rows_that_the_core_cannot_take_still_get_their_answer():
    x = normal(300, 3)
    unaligned = np.zeros(x.nbytes + 4, "u1")[4:].view("f8").reshape(300, 3)
    unaligned[:] = x.numpy()
    assert torch.equal(select_landmarks(unaligned, 20).indices, select_landmarks(x, 20).indices)
    columns, expected = Columns(kernels.Gaussian(1.0), x[:9]), gaussian(x, x[:9], 1.0)
    close(columns(x.to_sparse()), expected)
    close(columns(x[:1].expand(4, 3)), expected[[0] * 4])

    class Doubled(kernels.Gaussian):
        def forward(self, x, y):
            return 2 * super().forward(x, y)

    close(Columns(Doubled(1.0), x[:9])(x), 2 * expected)
