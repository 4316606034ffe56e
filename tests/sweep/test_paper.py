"""The paper's results, on few frames."""

import math

import pytest


def by(rows, key):
    return {row[key]: row for row in rows}


@pytest.mark.parametrize("users", [1, 3])
def test_the_genie_with_the_true_channel_meets_the_matched_filter_bound(sweep, users):
    flags = "--antennas 2 --taps 4 --profile uniform --adc-bits inf --ebn0 -3 --payload-symbols 256 --pilot-length 64"
    (row,) = sweep(f"{flags} --users {users} --detector genie --csi perfect --frames {900 // users}")
    branches, snr = 2 * 4, 10**-0.3 / 4
    wrong = (1 - math.sqrt(snr / (1 + snr))) / 2  # Proakis: maximal-ratio combining of Rayleigh branches
    bound = wrong**branches * sum(math.comb(branches - 1 + k, k) * (1 - wrong) ** k for k in range(branches))
    assert row["ber_low"] < bound < row["ber_high"] < 1.1 * row["ber_low"]
    assert row["nmse"] < 1e-10


@pytest.mark.parametrize(
    ("modulation", "bits", "low", "high"), [("8psk", 1, 2.75, 2.9), ("64qam", 1, 3.4, 3.7), ("64qam", 2, 5.3, 5.5)]
)
def test_achievable_rates_at_high_snr(sweep, modulation, bits, low, high):
    (row,) = sweep(f"--preset air-snr --modulation {modulation} --adc-bits {bits} --ebn0 20")
    assert low < row["air"] < high


def test_nmse_is_under_a_tenth_at_5kl_and_agrees_with_its_closed_form(sweep):
    rows = by(sweep("--preset nmse-pilots --quick --adc-bits 1 --pilot-factor 2,5"), "pilot_factor")
    assert rows[5]["nmse"] < 0.1 < rows[2]["nmse"]
    rows = sweep("--users 4 --taps 8 --adc-bits 2 inf --frames 4 --estimator white exact inversion-free --detector mrc")
    for row in rows:
        assert row["nmse"] == pytest.approx(row["nmse_closed_form"], rel=0.15)


@pytest.mark.parametrize(
    "flags", ["--modulation qpsk --users 25", "--modulation 8psk", "--modulation 16qam --adc-bits 2 --users 15"]
)
def test_two_iterations_are_close_to_the_genie_and_ahead_of_linear(sweep, flags):
    rows = by(sweep(f"{flags} --iterations 2 --frames 2 --detector linear umpa genie"), "detector")
    assert rows["umpa"]["ber"] < 0.97 * rows["linear"]["ber"]
    assert 0.9 < rows["umpa"]["ber"] / rows["genie"]["ber"] < 1.4


def test_ber_is_steady_up_to_128_taps(sweep):
    rates = [row["ber"] for row in sweep("--preset ber-taps --quick --detector umpa")]
    assert len(rates) == 3 and max(rates) < 1.3 * min(rates)


def test_sixty_qpsk_users_on_fifty_antennas_carry_120_bits(sweep):
    (row,) = sweep("--preset total-air --quick --users 60 --modulation qpsk --adc-bits 4")
    assert row["total_air"] > 119.5
