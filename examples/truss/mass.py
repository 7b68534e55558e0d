def mass(areas):
    """In kg: seven chords of 1 m, three posts of 1 m and four diagonals, in steel."""
    return 7850 * (7 * areas["chord"] + (3 + 4 * 2**0.5) * areas["web"])
