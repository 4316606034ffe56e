id: qmimo_packet_detector
label: QMIMO Packet Detector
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
-   label: llrs
    domain: stream
    dtype: float
-   label: symbols
    domain: stream
    dtype: complex
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ detector in ('umpa', 'joint', 'linear', 'mrc') }
- ${ iterations is None or iterations >= 1 }
- ${ memory >= 0 and (link is None or memory < link.taps) }
- ${ memory == 0 or feedback != 'soft' }
- ${ workers >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.packet_detector(
            link=${link},
            antennas=${antennas},
            detector=${detector},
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
    Separates the users and gives soft bits.

    Inputs:
        in: Tagged frames with the tags channel, channel_error and noise_power.

    Outputs:
        llrs: A tagged packet of link.frame_bits LLRs for each user of each frame, descrambled. Positive means 1, as \
    in gr-fec. A silent user has zeros.
        symbols: Optional. Each user's equalised symbols as a tagged packet, for a constellation display.

    Tags:
        On each packet's first item: packet_len, user, the private tag qmimo, and the frame's upstream tags.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Antennas: M, the length of each vector of samples.
        Detector: umpa is the paper's detector. joint also refines the channel, on the exact quantizer likelihood, \
    and is slower. linear and mrc are baselines. It can change while the flowgraph runs.
        Iterations: umpa's forward and backward sweeps. Automatic is 2 with hard feedback and 7 with soft.
        Trellis memory: J, the symbols in each user's trellis state. Below the link's taps.
        Message rule: How umpa marginalises its messages.
        Feedback: Decisions or posterior means. Automatic is soft where hard would collapse.
        First decisions: From the linear equaliser, or none as in the paper.
        Prior LLRs: What is known of the bits: an array of (users, bits) for every frame, or (frames, users, bits).
        Threads: Frames worked on at once; 0 is one for each core, up to 8.

file_format: 1
