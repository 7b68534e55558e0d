"""Find the bar's area that gives P_F = 1e-5, by Newton's method on the sensitivities."""

import math

import kdeais_jax as ka

TARGET = 1e-5
area = 350.0  # mm^2
for _ in range(8):
    problem = ka.Problem(
        # The load per unit area: both of its parameters scale as 1 / area.
        inputs={"R": ka.LogNormal(mean=300, std=30), "S": ka.Normal(mean=75e3 / area, std=5e3 / area)},
        limit_state=lambda x: x[0] - x[1],
        fails_below=0.0,
    )
    result = ka.estimate(problem)
    print(f"area {area:.1f} mm^2: P_F = {result.probability:.3e}")
    if result.interval[0] <= TARGET <= result.interval[1]:
        break
    slopes = result.sensitivities["S"]
    slope = -(slopes["mean"] * 75e3 + slopes["std"] * 5e3) / area**2
    area -= math.log(result.probability / TARGET) * result.probability / slope
