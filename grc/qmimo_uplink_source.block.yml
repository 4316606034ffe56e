id: qmimo_uplink_source
label: QMIMO Uplink Source
category: '[qmimo]'
flags: [python, throttle]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
    hide: part
-   id: antennas
    label: Antennas
    dtype: int
    default: '8'
-   id: ebn0
    label: Eb/N0 (dB)
    dtype: real
    default: '10.0'
-   id: adc_bits
    label: ADC bits
    dtype: int
    default: '1'
    options: ['1', '2', '3', '4', '8', '12', '0']
    option_labels: ['1', '2', '3', '4', '8', '12', Unquantized]
-   id: frames
    label: Frames
    dtype: int
    default: '-1'
    options: ['-1']
    option_labels: [Endless]
-   id: frame_rate
    label: Frames a second
    dtype: real
    default: '0'
    hide: ${ 'none' if frame_rate else 'part' }
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
-   id: carrier_offset
    label: Carrier offset
    category: Users
    dtype: raw
    default: '0'
    hide: ${ 'none' if carrier_offset else 'part' }
-   id: phase_noise
    label: Phase noise
    category: Users
    dtype: real
    default: '0'
    hide: ${ 'none' if phase_noise else 'part' }
-   id: delay
    label: Delay (symbols)
    category: Users
    dtype: raw
    default: '0'
    hide: ${ 'none' if delay else 'part' }
-   id: clock_error
    label: Clock error (ppm)
    category: Users
    dtype: raw
    default: '0'
    hide: ${ 'none' if clock_error else 'part' }
-   id: power_imbalance
    label: Power imbalance (dB)
    category: Users
    dtype: raw
    default: '0'
    hide: ${ 'none' if power_imbalance else 'part' }
-   id: silence
    label: Chance of silence
    category: Users
    dtype: real
    default: '0'
    hide: ${ 'none' if silence else 'part' }
-   id: silent
    label: Silent users
    category: Users
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if silent else 'part' }
-   id: true_profile
    label: True profile
    category: Paths
    dtype: raw
    default: None
    hide: ${ 'none' if true_profile else 'part' }
-   id: rician
    label: Rician factor
    category: Paths
    dtype: real
    default: '0'
    hide: ${ 'none' if rician else 'part' }
-   id: channels
    label: Channel files
    category: Paths
    dtype: raw
    default: '[]'
    hide: ${ 'none' if channels else 'part' }
-   id: ray_symbol_rate
    label: Ray symbol rate
    category: Paths
    dtype: real
    default: 1e8
    hide: part
-   id: gain
    label: Gain (dB)
    category: Antennas
    dtype: raw
    default: '0'
    hide: ${ 'none' if gain else 'part' }
-   id: dc
    label: DC offset
    category: Antennas
    dtype: raw
    default: '0'
    hide: ${ 'none' if dc else 'part' }
-   id: iq_gain
    label: IQ gain (dB)
    category: Antennas
    dtype: raw
    default: '0'
    hide: ${ 'none' if iq_gain else 'part' }
-   id: iq_phase
    label: IQ phase (degrees)
    category: Antennas
    dtype: raw
    default: '0'
    hide: ${ 'none' if iq_phase else 'part' }
-   id: clipping
    label: Clipping antennas
    category: Antennas
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if clipping else 'part' }
-   id: clipping_db
    label: Overdrive (dB)
    category: Antennas
    dtype: real
    default: '12'
    hide: part
-   id: dead
    label: Dead antennas
    category: Antennas
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if dead else 'part' }
-   id: noise_only
    label: Noise-only antennas
    category: Antennas
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if noise_only else 'part' }
-   id: weak
    label: Weak antennas
    category: Antennas
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if weak else 'part' }
-   id: weak_db
    label: Weakness (dB)
    category: Antennas
    dtype: real
    default: '20'
    hide: part
-   id: late
    label: Late antennas
    category: Antennas
    dtype: int_vector
    default: '[]'
    hide: ${ 'none' if late else 'part' }
-   id: late_samples
    label: Lateness (samples)
    category: Antennas
    dtype: int
    default: '1'
    hide: part
-   id: gap
    label: Gap (samples)
    category: Stream
    dtype: raw
    default: '0'
    hide: ${ 'none' if gap else 'part' }
-   id: drop
    label: Chance of dropped samples
    category: Stream
    dtype: real
    default: '0'
    hide: ${ 'none' if drop else 'part' }
-   id: nan
    label: Chance of NaNs
    category: Stream
    dtype: real
    default: '0'
    hide: ${ 'none' if nan else 'part' }
-   id: damage_samples
    label: Damage (samples)
    category: Stream
    dtype: int
    default: '100'
    hide: part
-   id: cut_end
    label: Cut end (samples)
    category: Stream
    dtype: int
    default: '0'
    hide: ${ 'none' if cut_end else 'part' }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ antennas }
-   id: sent
    domain: message
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ -100 <= ebn0 <= 200 or ebn0 == float('inf') }
- ${ 0 <= adc_bits <= 16 }
- ${ frames >= -1 }
- ${ frame_rate >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.uplink_source(
            link=${link},
            antennas=${antennas},
            ebn0=${ebn0},
            adc_bits=${adc_bits},
            frames=${frames},
            frame_rate=${frame_rate},
            seed=${seed},
            carrier_offset=${carrier_offset},
            phase_noise=${phase_noise},
            delay=${delay},
            clock_error=${clock_error},
            power_imbalance=${power_imbalance},
            silence=${silence},
            silent=${silent},
            true_profile=${true_profile},
            rician=${rician},
            channels=${channels},
            ray_symbol_rate=${ray_symbol_rate},
            gain=${gain},
            dc=${dc},
            iq_gain=${iq_gain},
            iq_phase=${iq_phase},
            clipping=${clipping},
            clipping_db=${clipping_db},
            dead=${dead},
            noise_only=${noise_only},
            weak=${weak},
            weak_db=${weak_db},
            late=${late},
            late_samples=${late_samples},
            gap=${gap},
            drop=${drop},
            nan=${nan},
            damage_samples=${damage_samples},
            cut_end=${cut_end},
        )
    callbacks:
    - set_ebn0(${ebn0})
    - set_adc_bits(${adc_bits})

documentation: |-
    The simulated uplink: random packets from every user, through fading, noise, the front ends and the ADCs. An \
    impairment of users or antennas is a bound, within which each draws its own value, or a list of exact values.

    Outputs:
        out: M-vectors. Quantized samples are odd integers.
        sent: A PDU for each user of each frame, for the Error Counter.

    Tags:
        packet_len is on each frame's first sample, so the LMMSE Estimator can follow without Frame Sync. Gaps lie \
    between the packets.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Antennas: M, the length of each vector of samples.
        Eb/N0 (dB): For one user at one antenna, uncoded. It can change while the flowgraph runs.
        ADC bits: 1 to 16, or 0 for unquantized. It can change while the flowgraph runs.
        Frames: How many to send; -1 is no end of them.
        Frames a second: A limit, in place of a Throttle block; 0 is none.
        Seed: The same seed gives the same draws.
        Carrier offset: Carrier offset, in cycles a symbol.
        Phase noise: Each user's random phase step, in rms radians a symbol.
        Delay (symbols): Fractional delay, in symbols.
        Clock error (ppm): Symbol clock error, in ppm.
        Power imbalance (dB): dB from the strongest user to the weakest, or each one's dB.
        Chance of silence: Probability that a user is silent in a frame.
        Silent users: Users that never send.
        True profile: The channel's power-delay profile, if not the link's.
        Rician factor: Line-of-sight power over scattered power (linear).
        Channel files: Measured channels to use in place of random fading.
        Ray symbol rate: Symbols a second, for ray-traced channels.
        Gain (dB): Antenna gain, in dB.
        DC offset: DC offset, as a share of the ADC's full scale.
        IQ gain (dB): Gain of Q over I, in dB.
        IQ phase (degrees): Phase error of Q, in degrees.
        Clipping antennas: Antennas that are driven into clipping.
        Overdrive (dB): How far the clipping antennas are overdriven.
        Dead antennas: Antennas that give a constant.
        Noise-only antennas: Antennas that give noise at the others' power.
        Weak antennas: Antennas whose signal is weak.
        Weakness (dB): How weak the weak antennas are.
        Late antennas: Antennas whose samples come late.
        Lateness (samples): How late the late antennas are.
        Gap (samples): Samples between frames: a number, or least and most.
        Chance of dropped samples: Probability that a run of samples is dropped from a frame.
        Chance of NaNs: Probability that a run of samples in a frame is NaN.
        Damage (samples): Length of a dropped or NaN run.
        Cut end (samples): Samples cut from the end of the last frame.

file_format: 1
