method: none
options: {}
