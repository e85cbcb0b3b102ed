import cantools
import numpy as np
import pytest
import yaml
from cantools.database.can import Message, Signal
from hypothesis import given
from hypothesis import strategies as st

from bms.canbus.builder import Builder, build_mapping
from bms.canbus.dbc import Catalogue, Found, expand
from bms.canbus.decoder import VALUE, Decoder
from bms.canbus.frames import ERROR_FRAME, Frames, key_of
from bms.canbus.mapping import FIRST_CELL_SLOT
from bms.config.file import load_config
from bms.errors import InputError

DBC = """VERSION ""
BO_ 1 Amps: 3 X
 SG_ I : 0|16@1+ (1,0) [0|0] "mA" X
 SG_ Way : 16|8@1+ (1,0) [0|0] "" X
BO_ 2147483905 Cells: 64 X
 SG_ V1 : 480|16@1+ (1,0) [0|0] "MilliVolt" X
 SG_ V2 : 496|16@1+ (0.001,0) [0|0] "_V" X
 SG_ V1_ok : 0|1@1+ (1,0) [0|0] "" X
 SG_ V2_ok : 1|1@1+ (1,0) [0|0] "" X
BO_ 3 Other: 2 X
 SG_ V1 : 0|16@1+ (1,0) [0|0] "mV" X
VAL_ 1 Way 1 "In" 2 "Out" ;
VAL_ 1 I 9999 "SNA" ;
"""
CELLS = key_of(0x101, True)
SIGNALS = {
    "current": {"signal": "I", "direction": "Way", "charging": "In", "max_age_s": 2},
    "cells": {"signal": "Cells.V*", "valid": "{signal}_ok"},
}


def decoder_for(tmp_path, dbc, signals):
    if isinstance(dbc, str):
        (tmp_path / "a.dbc").write_text(dbc)
    paths = ["a.dbc"] if isinstance(dbc, str) else list(map(str, dbc))
    settings = {"name": "a", "cell": {"model": "nmc", "capacity_ah": 100}, "can": {"dbc": paths}, "signals": signals}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings))
    return Decoder(build_mapping(load_config(tmp_path / "a.yaml")), 1.0)


def amps(time_s, milliamps, way=1):
    return time_s, 1, milliamps.to_bytes(2, "little") + bytes([way])


def cells(time_s, first_mv, second_mv, flags=3):
    return time_s, CELLS, bytes([flags]) + bytes(59) + first_mv.to_bytes(2, "little") + second_mv.to_bytes(2, "little")


def test_charge_is_integrated_at_the_frame_rate_and_voltages_are_paired(tmp_path):
    frames = [amps(0, 1000), cells(0.1, 3700, 3800), amps(0.25, 4000, way=2), amps(0.5, 2000)]
    first, second = decoder_for(tmp_path, DBC, SIGNALS).samples(Frames.of(frames), 2)
    assert first.current_a == pytest.approx(0.25 * 1 - 0.25 * 4 + 0.5 * 2)
    np.testing.assert_allclose([first.cell_v, first.paired_a], [[3.7, 3.8], [1, 1]])
    assert second.current_a == 2
    assert np.isnan(second.cell_v).all()  # a voltage corrects its cell once


def test_bad_readings_are_counted_and_left_out(tmp_path):
    decoder = decoder_for(tmp_path, DBC, SIGNALS)
    frames = [amps(0, 1000), amps(0.1, 9999), amps(0.2, 0xFFFF), (0.3, 1, b"\1"), (0.4, ERROR_FRAME, b"")]
    frames += [(0.5, 0x101, bytes(64)), cells(0.6, 0, 3800, flags=1)]
    (sample,) = decoder.samples(Frames.of(frames), 1)
    assert sample.current_a == 1
    assert np.isnan(sample.cell_v).all()
    assert decoder.counters == {
        "frames": 7, "unmapped_frames": 1, "error_frames": 1, "short_frames": 1, "not_available": 3, "implausible": 1
    }  # fmt: skip


def test_a_silent_current_goes_stale_and_long_silence_is_passed_quickly(tmp_path):
    samples = list(
        decoder_for(tmp_path, DBC, SIGNALS).samples(Frames.of([amps(0, 1000), amps(864_000.5, 2000)]), 864_002)
    )
    np.testing.assert_equal([sample.current_a for sample in samples[:4] + samples[-2:]], [1, 1, np.nan, np.nan, 2, 2])
    assert len(samples) < 100


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        ("V1", "V1 is ambiguous. Write Cells.V1 or Other.V1"),
        ("Way", "no unit in the DBC"),
        (["V2", "V2"], "mapped twice"),
    ],
)
def test_unclear_signals_are_errors(tmp_path, signal, message):
    with pytest.raises(InputError, match=message):
        decoder_for(tmp_path, DBC, SIGNALS | {"cells": signal})


def test_a_slip_matters_only_in_a_message_that_is_used(tmp_path, caplog):
    slipped = DBC + 'BO_ 9 Bad: 8 X\n SG_ V9 : 0|16@1+ (1,0 [0|0] "V" X\nVAL_ 77 Gone 1 "a" ;\n'
    assert (
        decoder_for(tmp_path, slipped.replace("2147483905 Cells", "419361024 Cells"), SIGNALS).mapping.cell_count == 2
    )
    assert "a.dbc, line 15" in caplog.text
    with pytest.raises(InputError, match=r"a\.dbc, line 15: cannot read `SG_ V9"):
        decoder_for(tmp_path, slipped, SIGNALS | {"cells": "V9"})


def test_braces_expand_as_in_bash():
    assert expand("C{08..10}_{a,b}") == ["C08_a", "C08_b", "C09_a", "C09_b", "C10_a", "C10_b"]
    assert expand("{10..9}{A..B}") == ["10A", "10B", "9A", "9B"]


@st.composite
def layouts(draw):
    size, is_float = draw(st.sampled_from([8, 64])), draw(st.integers(0, 5)) == 0
    length = draw(st.sampled_from([32] + [64] * (size > 8)) if is_float else st.integers(1, min(64, 8 * size - 16)))
    first, big = draw(st.integers(16, 8 * size - length)), draw(st.booleans())
    scale, offset = draw(st.sampled_from([(1, 0), (0.001, 2.1), (-0.05, 500)]))
    mux = draw(st.sampled_from(["", "m1", "nested"]))
    lines = ['VERSION ""', f"BO_ 1 M: {size} X"]
    lines += [' SG_ Mux M : 0|2@1+ (1,0) [0|0] "" X'] * bool(mux) + [' SG_ Sub m1M : 9|1@0+ (1,0) [0|0] "" X'] * (
        mux == "nested"
    )
    place = f"{first // 8 * 8 + 7 - first % 8 if big else first}|{length}@{int(not big)}{draw(st.sampled_from('+-'))}"
    lines += [f' SG_ S {"m1" if mux else ""} : {place} ({scale},{offset}) [0|0] "" X']
    lines += [f"SIG_VALTYPE_ 1 S : {length // 32};"] * is_float
    lines += ["SG_MUL_VAL_ 1 Sub Mux 1-2;", "SG_MUL_VAL_ 1 S Sub 1-1;"] * (mux == "nested")
    return "\n".join([*lines, ""]), draw(st.lists(st.binary(min_size=size, max_size=size), min_size=8, max_size=8))


@given(layouts())
def test_values_are_those_of_cantools(layout):
    text, payloads = layout
    (message,) = cantools.database.load_string(text, strict=False).messages
    builder = Builder(Catalogue([]))
    builder.add(Found(message, message.get_signal_by_name("S")), FIRST_CELL_SLOT)
    builder.names.append("S")
    builder.max_age_s.append(1)
    mapping = builder.finish(1)
    for payload in [*payloads, b"\1\2" + payloads[0][2:]]:
        try:
            expected = float(message.decode(payload).get("S", np.nan))
        except cantools.database.DecodeError:
            expected = np.nan
        decoder = Decoder(mapping, 1)
        decoder.decode(Frames.of([(0, 1, payload)]))
        np.testing.assert_allclose(
            decoder.slots[VALUE, FIRST_CELL_SLOT], expected if np.isfinite(expected) else np.nan, 1e-12, 1e-9
        )


REAL = {
    "foxbms": (
        216,
        "f_PackValuesP0.Current",
        {"signal": "f_CellVoltages.CellVoltage_*", "valid": "{signal}_invalidFlag"},
    ),
    "Model3CAN": (108, "RawBattCurrent132", {"signal": "ID401CellVoltages.Cell{0..107}"}),
    "gm_global_a_high_voltage_management": (96, "Pack_Current", {"signal": "Voltage_{1..4}_{0..7}_{A..C}"}),
    "Volt_BMS": (96, "PackStatus.PackCurrent", {"signal": ["Cell_{01..29}", "Cells_30", "Cell_{31..96}"]}),
    "FoxESS_v1_15": (144, "pack_current_sense", {"signal": "cell*_volts"}),
}


def encoded(found: Found, value):
    def raw(signal: Signal):
        if signal.name == found.signal.name:
            return round((value - signal.offset) / signal.scale)
        return (
            found.signal.multiplexer_ids[0]
            if signal.name == found.signal.multiplexer_signal
            else int("invalidFlag" in signal.name)
        )

    # Some of these DBCs have signals that overlap, so the others are left out.
    signals = [s for s in found.message.signals if s is found.signal or s.is_multiplexer or "invalidFlag" in s.name]
    message = Message(1, "M", found.message.length, signals, strict=False)
    raws = message.gather_signals({signal.name: raw(signal) for signal in signals})
    return 0, found.key, message.encode(raws, scaling=False, strict=False)


@pytest.mark.parametrize("name", REAL)
def test_real_layouts(tmp_path, data, name):
    count, current, spec = REAL[name]
    paths = [data / "can/dbc" / f"{name}.dbc", *[data / "can/frontera-100s-lfp/frontera.dbc"] * (name == "Volt_BMS")]
    decoder, catalogue = decoder_for(tmp_path, paths, {"current": current, "cells": spec}), Catalogue(paths)
    by_name = {found.name: found for found in catalogue.signals}
    assert decoder.mapping.cell_count == count
    decoder.decode(Frames.of([encoded(catalogue.find(current)[0], 12)]))
    assert decoder.slots[VALUE, 0] == pytest.approx(12)
    for cell, signal in enumerate(decoder.mapping.names[decoder.mapping.cells]):
        volts = 3 + cell * 0.005
        decoder.decode(
            Frames.of([encoded(by_name[signal], volts * (1000 if by_name[signal].signal.unit == "mV" else 1))])
        )
        assert decoder.slots[VALUE, FIRST_CELL_SLOT + cell] == pytest.approx(volts)
