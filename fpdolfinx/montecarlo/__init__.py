"""Sample paths by Euler-Maruyama: an independent check of the densities, and the only route with a delay."""
