"""From a composed config to the plan of a step. The launch and, in a veRL script, the driver resolve it once."""
