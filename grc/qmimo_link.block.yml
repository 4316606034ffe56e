id: qmimo_link
label: QMIMO Link
category: '[qmimo]'
flags: [show_id, python]

parameters:
-   id: source
    label: Defined by
    dtype: enum
    default: fields
    options: [fields, file]
    option_labels: [These fields, A file]
    hide: part
-   id: path
    label: File
    dtype: file_open
    default: ''
    hide: ${ 'none' if source == 'file' else 'all' }
-   id: users
    label: Users
    dtype: int
    default: '2'
    hide: ${ 'all' if source == 'file' else 'none' }
-   id: taps
    label: Taps
    dtype: int
    default: '8'
    hide: ${ 'all' if source == 'file' else 'none' }
-   id: payload_symbols
    label: Payload symbols
    dtype: int
    default: '1024'
    hide: ${ 'all' if source == 'file' else 'none' }
-   id: modulation
    label: Modulation
    dtype: string
    default: qpsk
    options: [bpsk, qpsk, 8psk, 16qam, 64qam]
    option_labels: [BPSK, QPSK, 8-PSK, 16-QAM, 64-QAM]
    hide: ${ 'all' if source == 'file' else 'none' if constellation is None else 'all' }
-   id: coding
    label: Coding
    dtype: string
    default: crc32
    options: [none, crc32, ldpc]
    option_labels: [None, CRC-32, LDPC]
    hide: ${ 'all' if source == 'file' else 'none' }
-   id: code_rate
    label: Code rate
    dtype: real
    default: '0.5'
    hide: ${ 'all' if source == 'file' else 'none' if coding == 'ldpc' else 'all' }
-   id: samples_per_symbol
    label: Samples a symbol
    dtype: int
    default: '1'
    hide: ${ 'all' if source == 'file' else 'none' if samples_per_symbol != 1 else 'part' }
-   id: pulse
    label: Pulse
    dtype: string
    default: rrc
    options: [rrc, rect]
    option_labels: [Root raised cosine, Rectangular]
    hide: ${ 'all' if source == 'file' else 'part' if samples_per_symbol != 1 else 'all' }
-   id: rolloff
    label: Roll-off
    dtype: real
    default: '0.35'
    hide: ${ 'all' if source == 'file' else 'part' if samples_per_symbol != 1 else 'all' }
-   id: pilot_length
    label: Pilot length
    category: Frame
    dtype: raw
    default: None
    hide: ${ 'all' if source == 'file' else 'none' if pilot_length else 'part' }
-   id: pilot_seed
    label: Pilot seed
    category: Frame
    dtype: raw
    default: None
    hide: ${ 'all' if source == 'file' else 'part' }
-   id: pilots
    label: Pilots
    category: Frame
    dtype: raw
    default: None
    hide: ${ 'all' if source == 'file' else 'part' }
-   id: guard
    label: Guard
    category: Frame
    dtype: raw
    default: None
    hide: ${ 'all' if source == 'file' else 'part' }
-   id: profile
    label: Delay profile
    category: Frame
    dtype: raw
    default: '''cost207'''
    options: ['''cost207''', '''uniform''']
    option_labels: [COST 207, Uniform]
    hide: ${ 'all' if source == 'file' else 'part' }
-   id: constellation
    label: Constellation
    category: Frame
    dtype: raw
    default: None
    hide: ${ 'all' if source == 'file' else 'part' }

value: >-
    ${ preview_link(path) if source == 'file' else qmimo.Link(users=users, taps=taps,
    payload_symbols=payload_symbols, modulation=modulation if constellation is None else None, coding=coding,
    code_rate=code_rate, samples_per_symbol=samples_per_symbol, pulse=pulse, rolloff=rolloff,
    pilot_length=pilot_length, pilot_seed=pilot_seed, pilots=pilots, guard=guard, profile=profile,
    constellation=constellation) }

asserts:
- ${ source == 'file' or 1 <= users <= 128 }
- ${ source == 'file' or 1 <= taps <= 512 }
- ${ source == 'file' or payload_symbols >= 1 }

templates:
    imports: |-
        import qmimo
        % if source == 'file':
        from qmimo.blocks.link import load_link, preview_link
        % endif
    var_make: |-
        % if source == 'file':
        self.${id} = ${id} = load_link(${path})
        % else:
        self.${id} = ${id} = qmimo.Link.from_dict({
            'users': ${users},
            'taps': ${taps},
            'payload_symbols': ${payload_symbols},
        % if constellation() is None:
            'modulation': ${modulation},
        % endif
            'coding': ${coding},
            'code_rate': ${code_rate},
            'samples_per_symbol': ${samples_per_symbol},
            'pulse': ${pulse},
            'rolloff': ${rolloff},
            'pilot_length': ${pilot_length},
            'pilot_seed': ${pilot_seed},
            'pilots': ${pilots},
            'guard': ${guard},
            'profile': ${profile},
            'constellation': ${constellation},
        })
        % endif

documentation: |-
    What transmitter and receiver agree on. Give this block's ID as the Link of the other blocks. Expressions may \
    use its attributes, such as link.users, link.frame_samples, link.frame_bits and link.payload_bytes.

    Parameters:
        Defined by: These fields, or a file.
        File: A link file (TOML), or a SigMF recording that embeds its link. If it cannot be found while editing, \
    the link is None until the flowgraph runs.
        Users: K.
        Taps: L, symbol-spaced. They cover the delay spread, the users' delays and the pulse's tails.
        Payload symbols: N, for each user in a frame.
        Modulation: Not used if a constellation is given.
        Coding: None sends raw bits. CRC-32 adds a sequence number, a length and a CRC. LDPC adds the 5G NR code to \
    that.
        Code rate: 1/3 to 0.92, with LDPC.
        Samples a symbol: Above 1, pulses are shaped.
        Pulse: The shape of a symbol, above one sample a symbol.
        Roll-off: The root raised cosine's excess bandwidth, 0 to 1.
        Pilot length: None is 5 x users x taps, and at least 64.
        Pilot seed: Starts the pilots' Gold sequence. None is 1234567.
        Pilots: Your own, as an array of (pilot length, users), in place of those two.
        Guard: Silent symbols between pilots and payload. None is taps - 1.
        Delay profile: The receiver's prior: a name, a list of tap powers, or such a list for each user.
        Constellation: Your own points, indexed by label.

file_format: 1
