"""The wave model: optics in, a pattern out. Acquisition never uses it to judge a rig."""
