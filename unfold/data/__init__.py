"""Where instances come from: scenarios, their training mixture, ray tracers and files."""
