id: qmimo_transmitter
label: QMIMO Transmitter
category: '[qmimo]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
    hide: part
-   id: gap
    label: Gap (samples)
    dtype: int
    default: '0'
    hide: ${ 'none' if gap else 'part' }
-   id: peak
    label: Peak amplitude
    dtype: real
    default: '0'
    hide: ${ 'none' if peak else 'part' }
-   id: wait
    label: Wait (s)
    dtype: real
    default: '0.02'
    hide: part
-   id: idle
    label: Zeros when idle
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if idle else 'part' }

inputs:
-   id: pdus
    domain: message

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ link.users if link else 1 }
-   id: sent
    domain: message
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ gap >= 0 }
- ${ peak >= 0 }
- ${ wait >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.transmitter(
            link=${link},
            gap=${gap},
            peak=${peak},
            wait=${wait},
            idle=${idle},
        )

documentation: |-
    Packs, codes and shapes the users' packets. A frame takes one packet from each user that has one.

    Inputs:
        pdus: PDUs of at most link.payload_bytes bytes; a longer one is refused in the log. The metadata's user (0 \
    if absent) says who sends it.

    Outputs:
        out: K-vectors, one element for each user.
        sent: A PDU for each user of each frame, for the Error Counter.

    Tags:
        Each burst has packet_len and tx_sob on its first sample and tx_eob on its last. A PDU's tx_time goes on the \
    first.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Gap (samples): Silence at the end of each burst.
        Peak amplitude: No sample exceeds it; use 1 or less for a radio. 0 leaves the symbols at unit energy, as the \
    Fading Channel needs.
        Wait (s): How long a packet waits for the other users' before they are left silent.
        Zeros when idle: Keep the stream running between bursts.

file_format: 1
