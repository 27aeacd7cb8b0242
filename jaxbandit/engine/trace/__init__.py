"""One run as a flat graph of equations, and the rewrites that suit every device."""
