"""What a model's arrays mean together: inputs are checked against each other, and results described from them."""
