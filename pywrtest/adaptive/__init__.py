"""The default test. Read in this order, beside docs/method.md:

what is searched for: `_variables`, `_families`, `_along_fit`, `_dictionary`, `_weighting`,
`_search`;
the statistic: `_scores`, on the units of `_rows`, `_clusters`, `_parametric` or `_blocks`; then
`_evidence` and `_test`;
for blocks: `_standing`, `_layout`, `_pilot` and `_sums`, on `_sweep`, `_tiles` and `_rank_table`;
what was found: `_diagnosis`, with `_findings` (on `_remainder` and `_candidates`),
`_effect_size`, `_suggestion`, `_advice` and `_picture`.
"""
