"""Scan a ROOT histogram with a zfit Crystal Ball.

Run `legendre-bump demo` first, for the file that this reads.
"""

import zfit

import zfit_legendre_bump as lb

obs = zfit.Space("mass", 0.0, 200.0)


def signal(mass):
    return zfit.pdf.CrystalBall(mu=mass, sigma=0.01 * mass, alpha=1.8, n=5.0, obs=obs)


hunt = lb.BumpHunt(lb.read("legendre-bump-demo/demo.root:mass"), signal)
scan = hunt.scan(hunt.masses(35, 50))
print(scan)
scan.save("crystal_ball.csv")
scan.plot().savefig("crystal_ball.png")
