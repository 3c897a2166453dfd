"""Choosing landmarks. `landmarks.py` is the way in, and `engine.py` the loop behind every rule.

oASIS is Cholesky factorisation with greedy pivots. In the paper's notation, C holds the kernel
matrix's columns at the landmarks, and W = L Lᵀ their own block. These are the package's words:

    factor    F = C L⁻ᵀ. Its rows are the features.
    residual  The paper's Δᵢ = dᵢ − cᵢᵀ W⁻¹ cᵢ, which is dᵢ − ‖Fᵢ‖². A landmark can only lower it.
    pivot     A row as it becomes a landmark, or its residual at that time.
    basis     The landmarks so far, with L.
    level     How many landmarks a residual accounts for. One that is behind is *stale*.
    floor     The residual that round-off alone can leave. No pivot is that small.
    key       A residual, times any weight, rounded so that round-off does not break ties.
    pool      The few rows among which one *round* chooses pivots.
    tier      The best rows of a larger set, which are kept up to date when it is not.
    cut       The best row that was left out of a pool or a tier.
    shard     One rank's rows.
"""
