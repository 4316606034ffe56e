id: qmimo_packet_decoder
label: QMIMO Packet Decoder
category: '[qmimo]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
    hide: part
-   id: only_good
    label: Only good packets
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if only_good else 'part' }
-   id: workers
    label: Threads
    category: Advanced
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: llrs
    domain: stream
    dtype: float

outputs:
-   id: pdus
    domain: message
    optional: true

asserts:
- ${ link is None or hasattr(link, 'frame_samples') }
- ${ workers >= 0 }

templates:
    imports: import qmimo
    make: |-
        qmimo.packet_decoder(
            link=${link},
            only_good=${only_good},
            workers=${workers},
        )

documentation: |-
    Undoes the link's coding and checks each packet's CRC.

    Inputs:
        llrs: Tagged packets of link.frame_bits LLRs.

    Outputs:
        pdus: A PDU for each user of each frame. Its metadata has frame, user, sample, present, crc_ok, sequence, \
    snr_db, carrier_offset, detector, fallback, faults, dropped, and the frame's upstream tags.

    Tags:
        A packet's tags become its metadata.

    Parameters:
        Link: The ID of a QMIMO Link block.
        Only good packets: Leave out silent users and packets that fail their CRC.
        Threads: Frames worked on at once; 0 is one for each core, up to 8.

file_format: 1
