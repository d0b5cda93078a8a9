"""`PddLayer`: an iteration of the paper's Algorithm 2 as a layer."""
