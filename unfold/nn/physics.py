"""The physics that `unfold.nn` offers beside its networks."""

from unfold.system.physics.channels import (
    Channels,
    Design,
    radar_sinr,
    rates,
    scatter_sinrs,
    sum_rate,
    user_sinrs,
)
from unfold.system.physics.links import Links, power
from unfold.system.physics.precoders import matched_filter, mmse_precoder, zero_forcing
from unfold.system.physics.sinrs import (
    bits,
    downlink_channel,
    downlink_sinrs,
    mmse_sinrs,
    uplink_sinrs,
)
