"""BIDS: what names mean, and what sidecar files add to a recording."""
