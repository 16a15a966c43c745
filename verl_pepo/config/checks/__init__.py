"""What our trainer cannot carry out, whoever launched it."""
