"""Maps of activity: the beamformers, and the minimum norms beside them."""
