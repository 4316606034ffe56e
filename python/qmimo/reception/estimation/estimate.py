"""From a frame's pilots to its `Estimate`.

An oversampled link has two bands of rows: see `Burst`. They have their own delay profiles and noise, so each is fitted
by itself, in the same way.
"""

import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.adc.survey import Survey, survey, survey_rows
from qmimo.arrays import Array, Complex1, Complex2, Complex3, Real1, Real2
from qmimo.dsp.columns import correct
from qmimo.dsp.jit import as_complex64, brief, pure, routine
from qmimo.dsp.lanes import flat
from qmimo.dsp.space import reals
from qmimo.link.link import Link
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.burst import Burst
from qmimo.reception.estimation import empty_taps
from qmimo.reception.estimation.clipping import can_restore, without_clipping
from qmimo.reception.estimation.dc_and_image import at_payload_level, dc_and_image
from qmimo.reception.estimation.directions import whitened_channel
from qmimo.reception.estimation.faults import antenna_faults
from qmimo.reception.estimation.fitting import Learnt, learn, unit_rows
from qmimo.reception.estimation.interference import (
    Colour,
    Floor,
    Interference,
    colour_of,
    foreign_tones,
    learn_interference,
    whitened_pilots,
)
from qmimo.reception.model import Antennas, Estimate, Users
from qmimo.reception.options import Options
from qmimo.reception.pilots import Pilots, Training, are_weak, pilots_of, rotated
from qmimo.reception.search.carrier import measure_carrier, significant

# Samples, on all antennas together, that tell enough about the ADCs; and the fewest rows that do.
_SURVEYED, _LEAST_SURVEYED_ROWS = 1 << 16, 512
# The share of some user's signal-to-noise ratio that the second band must hold to be worth twice the work: 0.1 dB.
_WORTHWHILE = 0.02
# With few users, a clean antenna may fit its pilots exactly, and still distort once the phase has moved on. So its
# noise is taken as at least this share of the distortion that a Gaussian signal would suffer.
_LEAST_DISTORTION = 0.77
# Interference is harmless under this share of the users' power, times the constellation's least distance squared.
_HARMLESS = 1 / 80
# A payload this much louder or softer than the pilots meets another gain in an ADC of up to so many bits.
_OTHER_LEVEL, _MOST_NONLINEAR_BITS = 0.1, 6
# As a number of bits: what a survey of the samples shows.
_AS_SEEN = -1
# `_BandFit.learnt`, ``colour`` and ``floor``.
_White = tuple[Learnt, Colour, Floor]


class _Band(NamedTuple):
    """One value for each antenna, over the frame, and what is known of the front end that made them.

    Attributes:
        live: (antennas,): zero for an antenna to leave out.
        adc_bits: 0 unless ``samples`` are the ADCs' own.
    """

    samples: Complex2
    dc: Complex1
    iq: Complex1
    live: Real1
    adc_bits: int


class _BandFit(NamedTuple):
    """Attributes:
    colour: That of what a fit in white noise leaves.
    floor: Under it, interference is harmless.
    """

    band: _Band
    learnt: Learnt
    colour: Colour
    floor: Floor
    interference: Interference | None = None


def estimate_channel(link: Link, burst: Burst, options: Options) -> Estimate:
    """Learn the ADC, the front end, noise and interference, who is present and the channel, from this frame alone."""
    burst.check(link)
    pilots, samples, known = pilots_of(link), _band_of(burst, 0, link.frame_symbols), burst.users
    carrier = measure_carrier(pilots, samples) if known is None else np.array([known.carrier, known.carrier_variance])
    untouched, given = burst.raw is None and burst.background is None, options.adc_bits
    row_bits = (_AS_SEEN if given is None else given) if untouched else 0
    offsets, training, seen, band, white = _first_fit(pilots, samples, carrier, row_bits, _harmless(link))
    adcs = seen if untouched else _survey_of(link, burst)
    bits = adcs.bits if given is None else given

    fit, restored = _without_empty_taps(link, training, _BandFit(band, *white)), burst
    if any(fit.colour):
        restored = without_clipping(link, burst) if can_restore(burst, bits) else burst
        fit = fit._replace(band=band._replace(samples=_band_of(restored, 0, link.frame_symbols)))
        fit = _under_interference(link, training, fit)
    if fit.interference and known is None:  # it has misled the carriers' measurement
        carrier = measure_carrier(pilots, whitened_pilots(fit.interference))
        offsets = significant(carrier)
        training = rotated(pilots.still, offsets)
        fit = _under_interference(link, training, _in_white_noise(link, training, fit.band))
    fit = _at_payload(_by_estimator(options.estimator, training, fit), seen)
    restored = restored if fit.interference else burst

    fits = [fit, *_second_band(link, training, restored, fit)]
    faults = antenna_faults(link, samples, adcs, band.dc if burst.raw is None else adcs.mean, fit.learnt)
    array = _antennas(fits, adc_bits=bits, faults=faults, delays=burst.delays, clipped=restored is not burst)
    learnt = fit.learnt if len(fits) == 1 else _side_by_side(fit.learnt, fits[1].learnt)
    users = Users(carrier[0], carrier[1], learnt.present)
    return Estimate(learnt.channel, learnt.noise_power, learnt.channel_error, learnt.prior, offsets, users, array)


def _band_of(burst: Burst, index: int, rows: int) -> Array:
    """The first ``rows`` of one band, without the background."""
    samples = burst.samples[:rows] if burst.background is None else burst.samples[:rows] - burst.background[:rows]
    return np.ascontiguousarray(samples[:, index * burst.antennas : (index + 1) * burst.antennas])


def _survey_of(link: Link, burst: Burst) -> Survey:
    """That of the ADCs' own samples."""
    samples = burst.samples if burst.raw is None else burst.raw.samples[int(burst.raw.first) :]
    rows = max(_SURVEYED // 4 // samples.shape[1], _LEAST_SURVEYED_ROWS)  # no DC offset is measured from these
    return survey(samples[: min(link.frame_samples, rows)])


def _harmless(link: Link) -> float:
    return _HARMLESS * alphabet_of(link).spacing ** 2


@routine
def _white_fit(pilots: Pilots, training: Training, band: _Band, harmless: float) -> _White:
    distortion, sparsity, noisiest = DISTORTION[band.adc_bits], 0.0, 0.0
    rows = band.samples[: training.rows]
    learnt = learn(pilots, training, rows, band.dc, band.iq, band.live, _LEAST_DISTORTION * distortion)
    for power in flat(learnt.prior):
        sparsity += power * power
    for share in learnt.noise:
        noisiest = max(noisiest, share)
    floor = Floor(harmless, distortion * sparsity / 2)  # the fewer the paths, the more distortion the antennas share
    return learnt, colour_of(training, learnt.rows, learnt.taps, harmless * (1 - noisiest) + floor.of_all), floor


@routine
def _first_fit(
    pilots: Pilots, samples: Complex2, carrier: Real2, adc_bits: int, harmless: float
) -> tuple[Real1, Training, Survey, _Band, _White]:
    """The significant offsets, the pilots as they arrive, a survey of the frame, its first band, and that one's fit."""
    stride = min((samples.size - 1) // _SURVEYED + 1, max(len(samples) // _LEAST_SURVEYED_ROWS, 1))
    offsets = significant(carrier)
    seen, training = survey_rows(samples, stride), rotated(pilots.still, offsets)
    dc, iq = dc_and_image(seen, len(samples) // stride, training, samples[: training.rows], pilots.cautious_prior)
    band = _Band(samples, dc, iq, seen.power, seen.bits if adc_bits == _AS_SEEN else adc_bits)
    return offsets, training, seen, band, _white_fit(pilots, training, band, harmless)


def _in_white_noise(link: Link, training: Training, band: _Band) -> _BandFit:
    fit = _BandFit(band, *_white_fit(pilots_of(link), training, band, _harmless(link)))
    return _without_empty_taps(link, training, fit)


def _without_empty_taps(link: Link, training: Training, fit: _BandFit) -> _BandFit:
    """``fit``, or if the pilots are weak, another with the profile that they show."""
    band, learnt = fit.band, fit.learnt
    if link.taps == 1 or link.taps * link.users > empty_taps.MOST_TAPS or not are_weak(link) or learnt.deaf.all():
        return fit
    rows, heard = unit_rows(band.samples[: link.pilot_length + link.taps - 1], band.dc, band.iq)[0], ~learnt.deaf
    profile, free = empty_taps.sparse_profile(link, training, rows[:, heard], learnt.noise[heard])
    pilots = pilots_of(link)._replace(profile=profile, cautious_prior=profile / link.users)
    return _BandFit(band, *_white_fit(pilots, training._replace(rows=free), band, _harmless(link)))


def _under_interference(link: Link, training: Training, fit: _BandFit, tones: Array | None = None) -> _BandFit:
    """Learn the interference that ``fit`` left, if any matters, whiten it and fit again. ``tones`` may be known."""
    # An interferer's image is just more interference, so it stays.
    band, nothing = fit.band, np.zeros_like(fit.band.dc)
    rows = correct(band.samples, band.dc, nothing, 1.0 * (band.live > 0), np.full(len(nothing), np.inf))
    if tones is None:
        tones = foreign_tones(training, rows) if fit.colour.in_time else np.empty(0)
    if (found := learn_interference(training, rows, tones, fit.floor)) is None:
        return fit
    learnt = _in_white_noise(link, training, _Band(whitened_pilots(found), nothing, nothing, band.live, 0)).learnt
    if not learnt.noise_power.any():  # nothing but the interference was there
        return fit
    return fit._replace(band=band._replace(dc=band.dc + found.dc, iq=nothing), learnt=learnt, interference=found)


def _by_estimator(name: str, training: Training, fit: _BandFit) -> _BandFit:
    """``fit`` with the channel of another of the paper's estimators, which starts from what was learnt."""
    learnt, bits = fit.learnt, 0 if fit.interference else fit.band.adc_bits
    if name == "white" or not learnt.present.any():
        return fit
    estimator = importlib.import_module(f"qmimo.reception.estimation.{name.replace('-', '_')}").estimate
    channel, error = estimator(training.symbols, learnt.rows, learnt.prior, learnt.signal, learnt.noise, bits)
    channel, error = as_complex64(channel * learnt.scale[:, None] * learnt.present), error * learnt.scale**2
    return fit._replace(learnt=learnt._replace(channel=channel, channel_error=error))


def _at_payload(fit: _BandFit, seen: Survey | None = None) -> _BandFit:
    """``fit`` as it holds for the payload: not whitened, and at its level in the ADCs that were ``seen``."""
    learnt, found, bits = fit.learnt, fit.interference, fit.band.adc_bits
    if found:
        channel = whitened_channel(learnt.channel, found.unit_columns, 0.5) * np.sqrt(found.noise)[:, None]
        noise = found.noise * (1.0 if learnt.deaf.all() else learnt.noise_power[~learnt.deaf].mean())
        learnt = learnt._replace(channel=channel, noise_power=noise, channel_error=learnt.channel_error * found.noise)
    elif seen and 0 < bits == seen.bits <= _MOST_NONLINEAR_BITS and abs(learnt.level - 1) > _OTHER_LEVEL:
        learnt = at_payload_level(seen, learnt)
    return fit if learnt is fit.learnt else fit._replace(learnt=learnt)


def _second_band(link: Link, training: Training, burst: Burst, first: _BandFit) -> list[_BandFit]:
    """The fit of an oversampled link's second band, if it adds enough to the ``first``."""
    if burst.samples.shape[1] == burst.antennas:
        return []
    tones = first.interference.tones if first.interference else np.empty(0)
    samples = _band_of(burst, 1, link.frame_symbols if len(tones) else link.pilot_length + link.taps - 1)
    band = _Band(samples, np.zeros_like(first.band.dc), first.band.iq, np.where(first.learnt.deaf, 0.0, 1.0), 0)
    fit = _in_white_noise(link, training, band)
    if any(fit.colour):
        fit = _at_payload(_under_interference(link, training, fit, tones))
    added, had = (user_snr(each.learnt.channel, each.learnt.noise_power) for each in (fit, first))
    return [fit] if any(((added > _WORTHWHILE * had) & first.learnt.present).tolist()) else []


def _side_by_side(first: Learnt, second: Learnt) -> Learnt:
    return first._replace(
        channel=np.concatenate([first.channel, second.channel * first.present], axis=1),
        noise_power=np.concatenate([first.noise_power, second.noise_power]),
        channel_error=np.concatenate([first.channel_error, second.channel_error]),
    )


@pure
@brief
def user_snr(channel: Complex3, noise_power: Real1) -> Real1:
    """Each user's, over all taps and the antennas that hear."""
    (taps, antennas, users), snr = channel.shape, reals(channel.shape[2], 0.0)
    for antenna in range(min(antennas, len(noise_power))):
        weight = 1 / noise_power[antenna] if noise_power[antenna] > 0 else 0.0
        for tap in range(taps):
            for user in range(users):
                snr[user] += weight * (channel[tap, antenna, user].real ** 2 + channel[tap, antenna, user].imag ** 2)
    return snr


def _antennas(fits: list[_BandFit], **fields: Any) -> Antennas:
    """What the bands' fits tell of the array, with the other ``fields`` of that record."""
    if len(fits) == 1 and not fits[0].interference:
        return Antennas(fits[0].band.dc, fits[0].band.iq, **fields)
    antennas, columns = len(fits[0].band.dc), []
    for at, found in enumerate(fit.interference for fit in fits):
        if found and found.columns.size:
            columns.append(np.zeros((len(fits) * antennas, found.columns.shape[1]), np.complex64))
            columns[-1][at * antennas : (at + 1) * antennas] = found.columns
    if columns:
        fields["interference"] = np.concatenate(columns, axis=1)
    if first := fits[0].interference:
        power = first.tone_power + np.sum(np.abs(first.columns).astype(float) ** 2) / len(first.noise)
        fields["interference_db"] = round(10 * math.log10(power / fits[0].learnt.noise_power.mean()), 2)
        fields["tones"] = first.tones if len(first.tones) else None
    dc, iq = np.concatenate([(fit.band.dc, fit.band.iq) for fit in fits], axis=1)
    return Antennas(dc, iq, **fields)
