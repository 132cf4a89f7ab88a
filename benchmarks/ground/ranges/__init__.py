"""Generated problems whose posterior is known without the product: in closed form, or from a long chain."""
