"""A stored result: its layout and views, and its contrasts, intervals and caveats."""
