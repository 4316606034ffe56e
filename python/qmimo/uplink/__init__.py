"""The simulated uplink: transmitters, fading channels and front ends.

payloads -> `transmitter.Transmitter` -> `channel.FadingChannel` -> `front_end.FrontEnd` -> samples

`source.UplinkSource` joins the three and tells what was sent. `impairments.Impairments` says what goes wrong.
"""
