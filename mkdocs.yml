site_name: zfit-legendre-bump
strict: true
nav:
  - index.md
  - tutorial.md
  - zfit.md
  - wide-model.md
  - statistics.md
  - files.md
  - clusters.md
  - paper.md
  - spectra.md
  - speed.md
  - reference.md
  - architecture.md
