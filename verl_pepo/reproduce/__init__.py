"""`verl-pepo reproduce`: a table of the paper, made by running `prepare`, `train` and `eval` as steps."""
