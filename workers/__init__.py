"""What runs inside Ray actors: the actor with its signal hooks, the model families and the Transformers rollout."""
