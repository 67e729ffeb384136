"""What a scheduler is: (α, σ), the clean estimate, and what it remembers. Knows no target."""
