"""The layer: its state and forward pass, with fitting and alignment beside them."""
