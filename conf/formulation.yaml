formulation: null  # another problem: a shipped one such as max_min_rate, or your module.Class
data: {}  # its own data, as in data.gamma=10
