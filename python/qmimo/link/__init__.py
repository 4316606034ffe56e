"""What is on the air: the link, constellations, pilots, packets and codes."""
