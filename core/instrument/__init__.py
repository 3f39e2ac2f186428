"""What stands between the sky and a cube: exposure, point-spread function and backgrounds."""
