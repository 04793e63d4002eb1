"""Wide tables in the manner of phasor data concentrators, made from a known state."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssopt
from ssopt import InputError, SsoptWarning

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
# 132 kV and 100 MVA: 76,210 V to neutral and 437.39 A. Worked here without ssopt's admittances.
NET = ssopt.Network({"bus": [1, 2], "base_kv": 132}, {"from_bus": [1], "to_bus": [2], "x": [0.1]})
FRAMES = np.arange(6)
V1 = 1.02 * np.exp(1j * np.radians(178.5 + 0.6 * FRAMES))  # wraps in the fourth frame
V2 = V1 * 0.98 * np.exp(-0.05j)
VOLTS, AMPS = V1 * 132e3 / 3**0.5, (V1 - V2) / 0.1j * 100e6 / (3**0.5 * 132e3)
METERS = pd.DataFrame(
    {
        "name": ["SUB A:V1 Mag", "SUB A:V1 Ang", "SUB A:I1 Mag", "SUB A:I1 Ang"],
        "type": ["vm", "va", "im", "ia"],
        "bus": 1,
        "to_bus": [None, None, 2, 2],
        "sigma": [100, 0.1, 1, 0.1],
        "unit": ["V_ln", "deg", "A", "deg"],
    }
)
EXPORT = pd.DataFrame(
    {
        "Timestamp": [f"03/21/2024 14:05:{k / 30:06.3f}" for k in FRAMES],
        "SUB A:STAT": "0x0000",
        "SUB A:Freq": 60.05,
        "SUB A:dF/dt": 0.0,
        "SUB A:V1 Ang": np.angle(VOLTS, deg=True),
        "SUB A:V1 Mag": np.abs(VOLTS),
        "SUB A:I1 Mag": np.abs(AMPS),
        "SUB A:I1 Ang": np.angle(AMPS, deg=True),
    }
)
HEADER, *ROWS = EXPORT.to_csv(index=False).splitlines()


def read(tmp_path, lines, meters=METERS):
    (tmp_path / "z.csv").write_text("\n".join(lines), encoding="utf-8")
    return ssopt.read_measurements(tmp_path / "z.csv", NET, meters)


def assert_true_state(data):
    model = ssopt.PMUModel(NET, data.meters)
    for z, v1, v2 in zip(data.z, V1, V2, strict=True):
        assert_allclose(model.phasors(ssopt.WLS(model, solver="qr").step(z).x), [v1, v2], atol=1e-9)
    assert_allclose(data.elapsed, FRAMES / 30, atol=1e-3)


def test_an_export_gives_the_state_it_was_made_from(tmp_path):
    data = read(tmp_path, ["Station,SUB A", "Rate,30", "", HEADER, *ROWS[::-1]])
    assert_true_state(data)
    assert data.time.tolist() == EXPORT["Timestamp"].tolist()


def test_date_and_time_apart_with_decimal_commas(tmp_path):
    table = EXPORT.rename(columns={"Timestamp": "Time"})
    table["Time"] = table["Time"].str[11:].str.replace(".", ",")
    table.insert(0, "Date", "21.03.2024")
    assert_true_state(read(tmp_path, [table.to_csv(index=False, sep=";", decimal=",")]))


def test_more_header_rows_are_skipped_if_their_units_agree(tmp_path):
    kinds, units = "T,S,F,DF,VPA,VPM,IPM,IPA", "UTC,,Hz,Hz/s,DEG,V,A,DEG"
    with pytest.warns(SsoptWarning, match="line 2, line 3 for more of the header"):
        assert_true_state(read(tmp_path, [HEADER, kinds, units, *ROWS]))
    with pytest.raises(InputError, match=r"line 2, column 'SUB A:V1 Ang': 'rad' is not this meter"):
        read(tmp_path, [HEADER, ",,,,rad,V,A,deg", *ROWS])


def test_a_first_frame_of_words_is_not_taken_for_a_header(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*'bad' is not a number"):
        read(tmp_path, [HEADER, "03/21/2024 14:04:59,,,,bad,bad,bad,bad", *ROWS])


def test_volts_to_neutral_given_as_volts_get_a_notice(tmp_path):
    with pytest.warns(SsoptWarning, match=r"0\.577"):
        read(tmp_path, [HEADER, *ROWS], METERS.replace("V_ln", "V"))


def test_dropouts(tmp_path):
    def with_third(cells):
        return [HEADER, *ROWS[:2], f"{EXPORT['Timestamp'][2]},{cells}", *ROWS[3:]]

    assert np.isnan(read(tmp_path, with_third("0x0000,,,,NaN,null,")).z[2]).all()
    with pytest.warns(SsoptWarning, match=r"'SUB A:STAT' varies \(line 4 has '0x8000'\)"):
        read(tmp_path, with_third("0x8000,60,0,1,76000,1,1"))
    for filler in (0, -9999):
        with pytest.warns(SsoptWarning, match="'SUB A:V1 Mag' has a voltage magnitude of zero"):
            read(tmp_path, with_third("0x0000" + f",{filler}" * 6))
