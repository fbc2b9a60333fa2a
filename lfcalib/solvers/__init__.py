"""Richardson–Lucy, its acceleration and its stopping rules, on any operator."""
