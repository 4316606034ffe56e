"""Reading and writing recordings, in chunks of (time, antennas) samples."""
