pilots:  # designs from pilots
  patterns: null  # how many the surface takes in turn, or a file with given `patterns` (T×M)
  P_dBm: 15.0  # of each user's pilots
  noise_power_dBm: null  # at the BS; null is an uplink's noise_power, and -100 for a downlink
  draws: null  # to train on; null is enough for 24,000 users' channels, or fewer on a large surface
  compared: [2, 3, 5, 10]  # evaluate also trains for these numbers of patterns, for its figures
  coherence: 200  # symbols for which the channels stay, for the figure of the net rate
