id: qmimo_capture_sink
label: QMIMO Capture Sink
category: '[qmimo]'
flags: [python]

parameters:
-   id: path
    label: File
    dtype: file_save
    default: ''
-   id: antennas
    label: Antennas
    dtype: int
    default: '8'
-   id: format
    label: Format
    dtype: string
    default: ''
    options: ['', cf32, cf64, ci16, ci8, cu8, packed1, packed2, packed4]
    option_labels: [Automatic, cf32, cf64, ci16, ci8, cu8, packed1, packed2, packed4]
    hide: ${ 'none' if format else 'part' }
-   id: link
    label: Link
    dtype: raw
    default: None
    hide: ${ 'none' if link else 'part' }
-   id: sample_rate
    label: Sample rate (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if sample_rate else 'part' }
-   id: scale
    label: Scale
    dtype: real
    default: '1'
    hide: ${ 'part' if scale == 1 else 'none' }
-   id: description
    label: Description
    dtype: string
    default: ''
    hide: part
-   id: overwrite
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ antennas }
-   id: pdus
    domain: message
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ 1 <= antennas <= 1024 }
- ${ sample_rate >= 0 }
- ${ scale > 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.capture_sink(
            path=${path},
            antennas=${antennas},
            format=${format},
            link=${link},
            sample_rate=${sample_rate},
            scale=${scale},
            description=${description},
            overwrite=${overwrite},
        )

documentation: |-
    Writes a SigMF or raw recording. The files appear when the flowgraph ends or is stopped.

    Inputs:
        in: M-vectors.
        pdus: Optional. The receiver's packets, which become annotations.

    Tags:
        rx_time and rx_freq start capture segments.

    Parameters:
        File: The name of a SigMF recording. A name that ends like a raw file (.sc16, .cfile, .bin) gives one.
        Antennas: M, the length of each vector of samples.
        Format: The sample type: by default what the extension tells, or else cf32. A packing may have options, as \
    in 'packed2 order=lsb levels=twos'.
        Link: Embedded, so that the recording decodes without a link file. Annotations need it.
        Sample rate (Hz): 0 leaves it out.
        Scale: Samples are multiplied by it, and integer types then round them. Use 32767 for a radio's samples as \
    ci16.
        Description: Free text for the SigMF metadata.
        Overwrite: Replace an existing recording.

file_format: 1
