"""The paper's learner. Arrays in, arrays out."""
