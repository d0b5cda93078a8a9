"""Sources of channels: fading scenarios and ray tracing."""
