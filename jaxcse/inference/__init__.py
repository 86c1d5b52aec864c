"""What the linearisation tells: error bars, the likelihood, information, and blind directions."""
