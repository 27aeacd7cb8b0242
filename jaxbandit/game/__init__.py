"""What a policy and an environment promise (contract.py), and the rules of a round (round.py)."""
