def spec_test(
    model,
    data=None,
    *,
    target="mean",
    variance=None,
    variance_start=None,
    covariates=None,
    errors="heteroscedastic",
    n_boot=999,
    rng=None,
    n_jobs=None,
    progress=None,
):
    raise ValueError("being written")
