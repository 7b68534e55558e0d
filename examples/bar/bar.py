"""A bar of 20 mm diameter. Prints its yield stress less the stress in it, in MPa."""

import sys


def margin(x):
    strength, load = x
    return strength - load / 314.16


if __name__ == "__main__":
    print(margin([float(word) for word in sys.argv[1:]]))
