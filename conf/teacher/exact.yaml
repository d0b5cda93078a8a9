method: exact  # the classical method whose designs the network imitates
options: {}  # its options, as in teacher.options.iterations=50
