"""How a picture is divided into blocks: sums over them, and smooth fields from their values."""
