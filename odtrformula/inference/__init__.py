"""What can be had from a result's dataset alone: contrasts, subgroups, diagnostics, storage."""
