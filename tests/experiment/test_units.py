"""Units and masks are converted, reported or refused, and never dropped in silence."""

import pickle
import warnings

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd import Device, Pair, Pulse, Wait
from qutip_dqd._support import resources

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEVICE = Device(rabi=1, tunnel_rate=2, exit_rate=3)
SI = {"g_factor": 2, "B_z": 1, "B_x": 1e-3}


@pytest.fixture(scope="module", params=["astropy", "pint"])
def quantity(request):
    """Return a function of numbers and a unit, spelled as in astropy."""
    if request.param == "astropy":
        return pytest.importorskip("astropy.units").Quantity
    registry = pytest.importorskip("pint").UnitRegistry()
    spelled = {"deg_C": "degC", "G": "gauss"}
    return lambda numbers, unit: registry.Quantity(numbers, spelled.get(unit, unit))


@pytest.mark.parametrize(
    ("name", "unit", "expected"),
    [
        ("g_factor", "", 3),
        ("B_z", "mT", 3e-3),
        ("B_x", "G", 3e-4),
        ("temperature", "mK", 3e-3),
        ("temperature", "deg_C", 276.15),
        ("offset", "rad/us", 3e6),
        ("offset", "deg/s", np.pi / 60),
        ("crosstalk", "%", 0.03),
        ("readout_error_down", "mV/V", 3e-3),
        ("tunnel_rate", "GHz", 3e9),
        ("exit_rate", "1/ns", 3e9),
        *[(name, "us", 3e-6) for name in ("T1", "T2", "T2_star", "T1_channel", "T2_channel")],
        ("travel_time", "ps", 3e-12),
    ],
)
def test_from_si_converts(quantity, name, unit, expected):
    def numbers(value):
        device = Device.from_si(**SI | {"decoherence": "local", name: value})
        fields = (name,) if hasattr(device, name) else ("rabi", "larmor", "polarization")
        return [getattr(side, field) for side in (device.left, device.right) for field in fields]

    three = quantity(3, unit)
    for given, plain in [
        (three, expected),
        (quantity([3, 3], unit), [expected] * 2),
        ([[three], [three]], [[expected]] * 2),
        (Pair(three, expected / 2), Pair(expected, expected / 2)),
        (Pair(expected / 2, [three]), Pair(expected / 2, [expected])),
    ]:
        for got, wanted in zip(numbers(given), numbers(plain), strict=True):
            # pint converts gauss through the measured μ0, which is 1e-10 from 4π·1e-7.
            np.testing.assert_allclose(got, wanted, rtol=1e-9 if unit == "G" else 1e-13)


def test_an_angular_frequency_in_hertz_is_pointed_out(quantity):
    with pytest.warns(UserWarning, match="offset is an angular frequency"):
        assert Device.from_si(**SI, offset=quantity(2, "MHz")).offset == pytest.approx(2e6)


def test_angles_are_converted(quantity):
    mixed = [quantity(180, "deg"), quantity(500, "mrad"), 0.25]
    pulse = Pulse("left", angle=mixed, phase=quantity(90, "deg"), amplitude=quantity(50, "%"))
    assert_close(
        [*pulse.angle, pulse.phase, pulse.amplitude], [np.pi, 0.5, 0.25, np.pi / 2, 0.5], 1e-15
    )
    assert dqd.turnstile(quantity(180, "deg"), 0)[0].angle == pytest.approx(np.pi)
    product = quantity(2, "1/us") * quantity(100, "ns")
    assert Pulse("left", angle=product).angle == pytest.approx(0.2)
    value = dqd.chsh(Device(rabi=1), quantity([0, 90], "deg"), quantity([45, -45], "deg"))
    assert value == pytest.approx(8**0.5)


def test_a_memory_limit_is_converted(quantity):
    with dqd.limits(memory=quantity(3, "MB")):
        assert resources.memory_limit() == pytest.approx(3e6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda q: Device.from_si(**SI | {"B_z": q(1, "s")}), "B_z must be in a unit.* T, got"),
        (lambda q: Device.from_si(**SI, T1=Pair(1, q(1, "Hz"))), "T1.right must be in a unit"),
        (lambda q: Device.from_si(**SI | {"g_factor": q(28, "GHz/T")}), "g_factor.*pure number"),
        (lambda q: Device(rabi=1, crosstalk=q(0.1, "T")), "crosstalk must be a pure number"),
        (lambda q: dqd.chsh(DEVICE, q([0, 1], "ns")), r"left\[0\] must be in a unit.* rad"),
        (lambda q: Wait([q(1, "ns"), q(1, "T")]), "duration must have one kind of unit"),
    ],
)
def test_a_unit_of_the_wrong_kind_is_refused(quantity, call, words):
    with pytest.raises(ValueError, match=words):
        call(quantity)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("rabi", lambda q: Device(rabi=q(2)).rabi),
        ("T1.right", lambda q: Device(rabi=1, T1=Pair(1, q(2))).T1.right),
        ("T1.left", lambda q: Device(rabi=1, T1=Pair(q([2]), 1)).T1.left),
        ("T2", lambda q: Device.from_si(**SI).replace(T2=q(2)).T2),
        ("duration", lambda q: Wait([q(2)]).duration),
        ("detuning", lambda q: Pulse("left", duration=1, detuning=[q([2])]).detuning),
        ("amplitude", lambda q: Pulse("left", duration=1, amplitude=q(2)).amplitude),
        ("envelope", lambda q: Pulse("left", duration=1, envelope=q([2])).envelope),
        ("tlist", lambda q: dqd.solve(DEVICE, [], q([2])).times),
        ("until", lambda q: dqd.time_grid(DEVICE, [], until=q(2))[-1]),
        ("state", lambda q: 2 * dqd.outcomes(DEVICE, [], q([0, 1, 0, 0]))[1]),
    ],
)
def test_elsewhere_a_unit_is_dropped_with_a_warning(quantity, name, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_close(call(lambda numbers: quantity(numbers, "ns")), 2, 1e-14)
    assert [(str(w.message).split(" has the unit n")[0], w.filename) for w in caught] == [
        (name, __file__)
    ]


def test_a_list_in_several_units_takes_the_first(quantity):
    with pytest.warns(UserWarning, match="duration has the unit n"):
        assert_close(Wait([quantity(1, "ns"), quantity(2, "us")]).duration, [1, 2000], 1e-9)


def test_a_quantity_without_a_unit_is_a_plain_number(quantity):
    assert Wait(quantity(2, "")) == Wait(2)


def test_a_pair_of_quantities_is_a_value(quantity):
    fields = quantity(np.array([1.0, 2]), "mT")
    pair = Pair(fields, quantity(3, "mT"))
    fields[0] = quantity(9, "mT")
    assert len({pair, Pair(quantity([1, 2], "mT"), quantity(3, "mT"))}) == 1
    assert pair != Pair(quantity([1, 2], "T"), quantity(3, "mT"))
    assert "Quantity" in repr(pair)
    loaded = Device.from_si(**SI | {"B_x": pickle.loads(pickle.dumps(pair))})
    np.testing.assert_allclose(loaded.left.rabi, [8.794e7, 17.588e7], rtol=1e-4)


def test_quantities_inside_tables_and_labelled_arrays():
    column = pytest.importorskip("astropy.table").Column([90.0], unit="deg")
    degrees = pytest.importorskip("pint").Quantity(np.array([90.0]), "deg")
    for wrapped in (column, pytest.importorskip("xarray").DataArray(degrees)):
        assert_close(Pulse("left", angle=wrapped).angle, [np.pi / 2], 1e-15)


HIDDEN = np.ma.array([1.0, 0, 0, 0], mask=[0, 1, 0, 0])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("rabi", lambda: Device(rabi=[HIDDEN, HIDDEN])),
        ("rabi.left", lambda: Device(rabi=Pair([[1, np.ma.masked]], 1))),
        ("tlist", lambda: dqd.solve(DEVICE, [], list(HIDDEN))),
        ("state", lambda: dqd.outcomes(DEVICE, [], HIDDEN)),
        ("spins", lambda: dqd.concurrence(np.ma.masked_equal(np.eye(4) / 4, 0))),
        ("counts", lambda: dqd.chsh_from_counts([HIDDEN] * 4)),
    ],
)
def test_masked_entries_are_refused(name, call):
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        call()


def test_a_mask_inside_a_quantity(quantity):
    given = quantity(HIDDEN, "deg")
    if not hasattr(given, "magnitude"):
        given = pytest.importorskip("astropy.utils.masked").Masked(given, mask=HIDDEN.mask)
    with pytest.raises(ValueError, match="angle has masked entries"):
        Pulse("left", angle=given)


def test_a_mask_that_hides_nothing_is_no_obstacle():
    assert Wait(np.ma.array([1, 2], mask=False)) == Wait([1, 2])
