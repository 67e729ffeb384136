from .writing import peek as peek  # FORWARD
