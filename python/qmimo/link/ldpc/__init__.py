"""The LDPC code of 5G NR (3GPP TS 38.212)."""

from qmimo.link.ldpc.transport import transport_code

__all__ = ["transport_code"]
