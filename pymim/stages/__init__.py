"""The paper's method, one module for each stage: `fit`, `synthesize`, `analyze` and `pool`.

`pymim.estimators.bayesian.Mim` composes them. Equation numbers are those of Remiro-Azócar, Heath
and Baio, "Model-based standardization using multiple imputation".
"""
