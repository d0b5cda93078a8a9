"""Where instances come from: scenarios, the training mix, ray tracers and files."""
