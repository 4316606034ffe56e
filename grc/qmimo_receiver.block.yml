id: qmimo_receiver
label: QMIMO Receiver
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
-   id: detector
    label: Detector
    dtype: string
    default: umpa
    options: [umpa, joint, linear, mrc]
    option_labels: [QA-UMPA-BDF, Joint, Linear LMMSE, Matched filter]
-   id: live
    label: Live source
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: sample_rate
    label: Sample rate (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if sample_rate else 'part' }
-   id: only_good
    label: Only good packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if only_good else 'part' }
-   id: estimator
    label: Estimator
    category: Estimator
    dtype: string
    default: white
    options: [white, exact, inversion-free]
    option_labels: [White noise, Exact, Inversion-free]
    hide: ${ 'part' if estimator == 'white' else 'none' }
-   id: adc_bits
    label: ADC bits
    category: Estimator
    dtype: raw
    default: None
    options: [None, '1', '2', '3', '4', '8', '12', '0']
    option_labels: [Automatic, '1', '2', '3', '4', '8', '12', Unquantized]
    hide: ${ 'part' if adc_bits is None else 'none' }
-   id: iterations
    label: Iterations
    category: Detector
    dtype: raw
    default: None
    options: [None, '1', '2', '4', '7']
    option_labels: [Automatic, '1', '2', '4', '7']
    hide: ${ 'none' if iterations else 'part' }
-   id: memory
    label: Trellis memory
    category: Detector
    dtype: int
    default: '0'
    hide: ${ 'none' if memory else 'part' }
-   id: rule
    label: Message rule
    category: Detector
    dtype: string
    default: max-log
    options: [max-log, sum-product]
    option_labels: [Max-log, Sum-product]
    hide: ${ 'part' if rule == 'max-log' else 'none' }
-   id: feedback
    label: Feedback
    category: Detector
    dtype: string
    default: auto
    options: [auto, hard, soft]
    option_labels: [Automatic, Hard, Soft]
    hide: ${ 'part' if feedback == 'auto' else 'none' }
-   id: start
    label: First decisions
    category: Detector
    dtype: string
    default: linear
    options: [linear, zero]
    option_labels: [Linear equaliser, None]
    hide: ${ 'part' if start == 'linear' else 'none' }
-   id: prior_llrs
    label: Prior LLRs
    category: Detector
    dtype: raw
    default: None
    hide: part
-   id: workers
    label: Threads
    category: Advanced
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ antennas }

outputs:
-   label: symbols
    domain: stream
    dtype: complex
    optional: true
-   id: pdus
    domain: message
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ adc_bits is None or 0 <= adc_bits <= 16 }
- ${ detector in ('umpa', 'joint', 'linear', 'mrc') }
- ${ iterations is None or iterations >= 1 }
- ${ memory >= 0 and (link is None or memory < link.taps) }
- ${ memory == 0 or feedback != 'soft' }
- ${ sample_rate >= 0 }
- ${ workers >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.receiver(
            link=${link},
            antennas=${antennas},
            detector=${detector},
            live=${live},
            sample_rate=${sample_rate},
            only_good=${only_good},
            estimator=${estimator},
            adc_bits=${adc_bits},
            iterations=${iterations},
            memory=${memory},
            rule=${rule},
            feedback=${feedback},
            start=${start},
            prior_llrs=${prior_llrs},
            workers=${workers},
        )
    callbacks:
    - set_detector(${detector})

documentation: |-
    Frame Sync, LMMSE Estimator, Packet Detector and Packet Decoder in one block.

    Inputs:
        in: M-vectors, at any scale.

    Outputs:
        symbols: Optional. Each user's equalised symbols as a tagged packet, for a constellation display.
        pdus: A PDU for each user of each frame. Its metadata has frame, user, sample, present, crc_ok, sequence, \
    snr_db, carrier_offset, detector, fallback, faults, dropped, and the frame's upstream tags.

    Tags:
        Upstream tags reach the metadata of their frame's packets. Where the sample rate is known, each frame gets \
    its own rx_time.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Antennas: M, the length of each vector of samples.
        Detector: umpa is the paper's detector. joint also refines the channel, on the exact quantizer likelihood, \
    and is slower. linear and mrc are baselines. It can change while the flowgraph runs.
        Live source: Yes for a radio: frames that the receiver has no time for are dropped and counted. No holds the \
    source back and drops nothing.
        Sample rate (Hz): Gives each frame its own rx_time where no rx_rate tag states the rate; 0 is unknown.
        Only good packets: Leave out silent users and packets that fail their CRC.
        Estimator: White noise treats quantization distortion as white. Exact follows its correlation, and is \
    slower. Inversion-free is the cheapest and the least accurate.
        ADC bits: The ADC's resolution. Automatic learns it from each frame's samples.
        Iterations: umpa's forward and backward sweeps. Automatic is 2 with hard feedback and 7 with soft.
        Trellis memory: J, the symbols in each user's trellis state. Below the link's taps.
        Message rule: How umpa marginalises its messages.
        Feedback: Decisions or posterior means. Automatic is soft where hard would collapse.
        First decisions: From the linear equaliser, or none as in the paper.
        Prior LLRs: What is known of the bits: an array of (users, bits) for every frame, or (frames, users, bits).
        Threads: Frames worked on at once; 0 is one for each core, up to 8.

file_format: 1
