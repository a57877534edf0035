"""Reading YAML and overrides into typed settings. The settings live beside the code they configure."""
