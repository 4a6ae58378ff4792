"""The explorer and the playground: state, controls and panels."""
