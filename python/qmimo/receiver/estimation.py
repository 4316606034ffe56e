"""From a frame's pilots to its `Estimate`."""

import importlib

import numpy as np

from qmimo.adc.survey import Survey, survey
from qmimo.arrays import Array
from qmimo.dsp.columns import correct, normalise
from qmimo.dsp.filters import correlate, plain
from qmimo.link.link import Link
from qmimo.receiver import front_end
from qmimo.receiver.estimators.learning import learn_prior, pool_noise
from qmimo.receiver.estimators.white import Fit, first_noise, fit_taps, signal_power
from qmimo.receiver.faults import adc_faults, pilot_faults
from qmimo.receiver.options import Options
from qmimo.receiver.pilots import Training, pilots_of
from qmimo.receiver.stages import Burst, Estimate
from qmimo.receiver.sync.carrier import measure_carrier, significant

# By ADC bits: a little under the share of the power that the best step leaves as distortion.
_LEAST_DISTORTION = {1: 0.3, 2: 0.09, 3: 0.028, 4: 0.008}


class _PilotRows:
    """The rows of a frame that hold its pilots, corrected and scaled to unit power, and their correlation."""

    def __init__(self, training: Training, raw: Array, dc: Array, iq: Array) -> None:
        self.dc, self.iq = plain(dc), plain(iq)
        self.samples = correct(raw, self.dc, self.iq, np.ones_like(self.dc))
        self.power = normalise(self.samples, False)
        self.correlation = correlate(training.symbols, self.samples, training.taps)


def estimate_channel(link: Link, burst: Burst, options: Options) -> Estimate:
    """Learn the ADC, the front end, the noise, who is present and the channel, from this frame alone."""
    pilots, samples = pilots_of(link), plain(burst.samples)
    seen = survey(samples)
    carrier = measure_carrier(pilots, samples) if burst.carrier is None else burst.carrier
    offsets = significant(carrier)
    training = pilots.rotated(offsets)
    rows, fit = _first_fit(training, samples, seen, pilots.cautious_profile / link.users)

    bits = burst.adc_bits if burst.adc_bits is not None else seen.bits
    bits = bits if options.adc_bits is None else options.adc_bits
    bits_in_rows = bits if link.samples_per_symbol == 1 else 0
    # With few users, a clean antenna may fit its pilots exactly, and still distort once the phase has moved on.
    floor = _LEAST_DISTORTION.get(bits_in_rows, 0.0)
    live = (rows.power > 0) & (seen.power > 0)
    for _ in range(3):
        assumed, deaf = pool_noise(fit.noise, fit.freedom, training.rows, live, floor)
        prior, present = learn_prior(link.tap_powers, training.energy, fit.evidence, fit.snr, fit.weight * ~deaf)
        signal = signal_power(training, prior, assumed) if present.any() else np.ones_like(assumed)
        fit = fit_taps(training, rows.correlation, prior, signal, assumed, fit.taps)
        noise, deaf = pool_noise(fit.noise, fit.freedom, training.rows, live, floor)
        if (noise > 0.6 * assumed).all():
            break

    channel, error = fit.taps.transpose(0, 2, 1), fit.error
    if options.estimator != "white" and present.any():
        module = importlib.import_module(f"qmimo.receiver.estimators.{options.estimator.replace('-', '_')}")
        channel, error = module.estimate(training.symbols, rows.samples, prior * present, signal, noise, bits_in_rows)

    scale, noise_power = np.sqrt(rows.power) * ~deaf, noise * rows.power
    level = link.pilot_length * prior.sum() / (prior.sum(0) @ training.energy)
    if 0 < bits_in_rows == seen.bits <= 6 and abs(level - 1) > 0.1:
        gain, noise_power = front_end.at_payload_level(seen, bits, rows.power, noise_power, level)
        scale *= gain
    faults = burst.faults if link.samples_per_symbol > 1 else adc_faults(seen)
    return Estimate(
        channel=np.multiply(channel, (scale[:, None] * present).astype(np.float32), order="C"),
        channel_error=error * scale**2,
        noise_power=noise_power,
        tap_powers=prior * present,
        present=present,
        carrier=carrier,
        pilot_offsets=offsets,
        dc=rows.dc,
        iq=rows.iq,
        adc_bits=bits,
        faults=_merged(pilot_faults(link, samples, noise, deaf), faults) if present.any() else faults,
    )


def _first_fit(training: Training, samples: Array, seen: Survey, prior: Array) -> tuple[_PilotRows, Fit]:
    """Fit with a prior that assumes little, taking out DC and IQ imbalance where there are any."""
    raw = samples[: training.rows]
    dc, suspect = front_end.first_dc(seen, raw, len(samples))
    rows = _PilotRows(training, raw, dc, np.zeros_like(dc))
    noise = first_noise(training, rows.correlation)
    fit = fit_taps(training, rows.correlation, prior, signal_power(training, prior, noise), noise)
    for _ in range(3 if suspect else 0):
        dc, iq = front_end.refine(training, rows.samples, fit)
        gained = np.abs(dc) ** 2 + np.abs(iq) ** 2
        if not gained.any():
            break
        rows = _PilotRows(training, raw, rows.dc + dc * np.sqrt(rows.power), rows.iq + iq)
        noise = np.minimum(fit.noise, 0.98)
        fit = fit_taps(training, rows.correlation, prior, signal_power(training, prior, noise), noise, fit.taps)
        if (gained < 0.5 * fit.noise).all():
            break
    return rows, fit


def _merged(by_pilots: dict[int, str], by_samples: dict[int, str]) -> dict[int, str]:
    """The samples name a fault better, except that an antenna of mere noise is also quieter than the rest."""
    merged = by_pilots | by_samples
    return merged | {antenna: by_pilots[antenna] for antenna in by_pilots if merged[antenna] == "weak"}
