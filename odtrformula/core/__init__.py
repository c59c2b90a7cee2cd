"""The types that every layer shares, with limits, argument checks and safe writes."""
