"""Decoding through the command, for the tests that use it as people do."""

import json


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def whole(packets):
    """The user and payload of each packet that arrived whole."""
    return [
        (packet["user"], packet["payload"])
        for packet in packets
        if packet.get("present", True) and packet.get("crc_ok") is not False and not packet.get("damaged")
    ]


def shared_recording(folder):
    """The arguments that decode a folder of the test data, and the packets that it should give."""
    expected = whole(records((folder / "expected.jsonl").read_text()))
    return [folder / "capture.sigmf-meta", "--link", folder / "link.toml"], expected
