"""From the YAML files in conf/, and changes to them, to checked settings."""
