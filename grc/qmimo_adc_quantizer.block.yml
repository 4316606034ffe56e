id: qmimo_adc_quantizer
label: QMIMO ADC Quantizer
category: '[qmimo]'
flags: [python]

parameters:
-   id: antennas
    label: Antennas
    dtype: int
    default: '8'
-   id: adc_bits
    label: ADC bits
    dtype: int
    default: '1'
    options: ['1', '2', '3', '4', '8', '12', '0']
    option_labels: ['1', '2', '3', '4', '8', '12', Unquantized]
-   id: power
    label: Input power
    dtype: real
    default: '0'
    options: ['0']
    option_labels: [Automatic]
-   id: seed
    label: Seed
    dtype: int
    default: '0'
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

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ antennas }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ antennas }

asserts:
- ${ 1 <= antennas <= 1024 }
- ${ 0 <= adc_bits <= 16 }
- ${ power >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.adc_quantizer(
            antennas=${antennas},
            adc_bits=${adc_bits},
            power=${power},
            seed=${seed},
            gain=${gain},
            dc=${dc},
            iq_gain=${iq_gain},
            iq_phase=${iq_phase},
            clipping=${clipping},
            clipping_db=${clipping_db},
            dead=${dead},
            noise_only=${noise_only},
        )
    callbacks:
    - set_adc_bits(${adc_bits})
    - set_power(${power})

documentation: |-
    A front end and a uniform midrise ADC on I and Q of each antenna. An impairment of users or antennas is a bound, \
    within which each draws its own value, or a list of exact values.

    Inputs:
        in: M-vectors.

    Outputs:
        out: M-vectors. Quantized samples are odd integers.

    Tags:
        All tags pass through.

    Parameters:
        Antennas: M, the length of each vector of samples.
        ADC bits: 1 to 16, or 0 for unquantized. It can change while the flowgraph runs.
        Input power: The mean power of a sample, for which the step is the best. Automatic measures it.
        Seed: The same seed gives the same draws.
        Gain (dB): Antenna gain, in dB.
        DC offset: DC offset, as a share of the ADC's full scale.
        IQ gain (dB): Gain of Q over I, in dB.
        IQ phase (degrees): Phase error of Q, in degrees.
        Clipping antennas: Antennas that are driven into clipping.
        Overdrive (dB): How far the clipping antennas are overdriven.
        Dead antennas: Antennas that give a constant.
        Noise-only antennas: Antennas that give noise at the others' power.

file_format: 1
