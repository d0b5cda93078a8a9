method: exact
options: {}  # of the method, as in teacher.options.iterations=50
