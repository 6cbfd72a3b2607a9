# Python and R without apt or root. docs/installing.md gives the commands.
name: pymim
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - pip
  - r-base=4.5
  - r-rstanarm=2.32
  - r-arsenal
  - r-boot
  - r-haven
  - r-mass
  - r-mgcv
  - r-posterior
  - r-readxl
  - r-nlme
  - r-mvtnorm
  - r-sandwich
  - r-survival
