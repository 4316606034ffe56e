id: qmimo_fading_channel
label: QMIMO Fading Channel
category: '[qmimo]'
flags: [python]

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
-   id: hold
    label: Hold channel
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if hold else 'part' }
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

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ link.users if link else 1 }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ antennas }

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ -100 <= ebn0 <= 200 or ebn0 == float('inf') }

templates:
    imports: import qmimo
    make: |-
        qmimo.fading_channel(
            link=${link},
            antennas=${antennas},
            ebn0=${ebn0},
            hold=${hold},
            seed=${seed},
            carrier_offset=${carrier_offset},
            phase_noise=${phase_noise},
            delay=${delay},
            clock_error=${clock_error},
            power_imbalance=${power_imbalance},
            true_profile=${true_profile},
            rician=${rician},
            channels=${channels},
            ray_symbol_rate=${ray_symbol_rate},
            weak=${weak},
            weak_db=${weak_db},
            late=${late},
            late_samples=${late_samples},
        )
    callbacks:
    - set_ebn0(${ebn0})

documentation: |-
    Multipath block fading and noise between K users and M antennas. An impairment of users or antennas is a bound, \
    within which each draws its own value, or a list of exact values.

    Inputs:
        in: K-vectors with unit energy in a symbol.

    Outputs:
        out: M-vectors.

    Tags:
        The channel is drawn anew at each tx_sob or packet_len. All tags pass through.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Antennas: M, the length of each vector of samples.
        Eb/N0 (dB): For one user at one antenna, uncoded. It can change while the flowgraph runs.
        Hold channel: Keep the first draw for all frames.
        Seed: The same seed gives the same draws.
        Carrier offset: Carrier offset, in cycles a symbol.
        Phase noise: Each user's random phase step, in rms radians a symbol.
        Delay (symbols): Fractional delay, in symbols.
        Clock error (ppm): Symbol clock error, in ppm.
        Power imbalance (dB): dB from the strongest user to the weakest, or each one's dB.
        True profile: The channel's power-delay profile, if not the link's.
        Rician factor: Line-of-sight power over scattered power (linear).
        Channel files: Measured channels to use in place of random fading.
        Ray symbol rate: Symbols a second, for ray-traced channels.
        Weak antennas: Antennas whose signal is weak.
        Weakness (dB): How weak the weak antennas are.
        Late antennas: Antennas whose samples come late.
        Lateness (samples): How late the late antennas are.

file_format: 1
