id: qmimo_frame_sync
label: QMIMO Frame Sync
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
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ sample_rate >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.frame_sync(
            link=${link},
            antennas=${antennas},
            live=${live},
            sample_rate=${sample_rate},
        )

documentation: |-
    Finds frames by their pilots. An oversampled link is pulse-filtered and brought to one sample a symbol.

    Inputs:
        in: M-vectors, at any scale.

    Outputs:
        out: Tagged packets of link.frame_symbols M-vectors.

    Tags:
        Adds packet_len, and the private tag qmimo. Upstream tags inside a frame keep their place, and those between \
    frames move to the next frame's start. Where the sample rate is known, each frame gets its own rx_time.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Antennas: M, the length of each vector of samples.
        Live source: Yes for a radio: frames that the receiver has no time for are dropped and counted. No holds the \
    source back and drops nothing.
        Sample rate (Hz): Gives each frame its own rx_time where no rx_rate tag states the rate; 0 is unknown.

file_format: 1
