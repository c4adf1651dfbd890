"""ODEs at compiled speed: formulas → `tape`, inputs → `signals`, and both → `runge_kutta`."""
