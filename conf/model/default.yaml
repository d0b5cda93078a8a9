layers: 8  # how many layers learn step sizes of their own; all later layers share one set
most_layers: 500  # an instance that has not converged stops after this many layers
branches: null  # the most starts (initial points) per instance; null is 32, or 1 for wmmse_pdd
prune: null  # pairs [after this many layers, keep at most this many branches]
rounds: 0  # restart rounds for hard instances, from variations of the best design
memory: 12  # past steps in the quasi-Newton (L-BFGS) estimate of the curvature
break_symmetry: true  # perturbs the first start too, or real-valued channels stop at a saddle point
dual: true  # false removes the dual variables, which leaves a pure penalty method
layer: unfold.nn.CurvatureLayer  # or your own class
