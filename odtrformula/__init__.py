"""Learn treatment rules from a formula, and estimate what any rule is worth."""
