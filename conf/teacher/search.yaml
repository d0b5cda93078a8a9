method: search
options: {}
