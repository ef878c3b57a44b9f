"""What each study and benchmark must find even in its quick mode: a law, or a contrast far beyond chance."""

import numpy as np
from pytest import approx


def calibration(tables):
    rejected = tables["panel_A"].set_index(["scenario", "figure"])["calibrated"]
    assert rejected["stationary, independent"].mean() < 0.5 < rejected["localised, independent", "F1"]


def flat_limit(tables):
    gaps = tables["distance_from_flat"].set_index("curvature")[["estimate", "B", "V"]]
    np.testing.assert_allclose(gaps.loc[-0.01] / gaps.loc[-0.001], 10, rtol=0.05)  # linear in the curvature


def generated_target(tables):
    table = tables["coverage"].set_index("regime")
    inflation = (table["adjusted_se"] / table["conditional_se"]).groupby("regime").mean()
    assert inflation["fixed"] == approx(1)
    assert 1 < inflation["negligible"] < inflation["first order"]


def geometries(tables):
    errors = tables["errors"].pivot(index="surface", columns="method", values="rmse_beta")
    assert errors["LHWR"].mean() < 0.95 * errors["OLS"].mean()
    local = tables["errors"].query("method != 'OLS'")
    assert (local["oracle_rmse_beta"] <= local["rmse_beta"] + 1e-9).all()


def rates(tables):
    table = tables["by_n"]
    assert (table["bias"] - table["predicted_bias"]).abs().lt(3 * table["bias_mcse"]).all()
    assert (table["noise_scaled_variance"] / table["constant"]).mean() == approx(1, abs=0.5)


def wdi(tables):
    """The stand-in's indicators are independent noise, which no method predicts."""
    assert tables["fit"].iloc[0].tolist() == ["n", 59]
    assert tables["comparison"]["r2"].lt(0.1).all()
    assert tables["significant"].query("term != 'Intercept'")["q"].eq(0).all()


def coverage(tables):
    table = tables["coverage"].dropna(subset="conditional")
    assert table["total"].mean() > max(0.9, table["conditional"].mean() + 0.03)
    assert tables["optimum"]["beats_truth"].item() == 1


def families(tables):
    table = tables["coverage"]
    assert table["total"].mean() > max(0.8, table["conditional"].mean() + 0.03)
    assert tables["false_alarms"]["rejected"].mean() < 0.5


def hidden_links(tables):
    assert tables["auc"]["auc"].between(0.75, 1).tolist() == [True, True]


def redrawn_graphs(tables):
    np.testing.assert_allclose(tables["spread"]["se_representation"], tables["spread"]["spread"], rtol=0.5)


def supervision(tables):
    r2 = tables["r2"].query("scenario == 'pure noise'").set_index("figure")["r2"]
    assert r2["supervised, cross-fitted"] < 0.1 < r2["supervised, in sample"]


def given_points(tables):
    assert tables["given"]["warned"].tolist() == [1, 1]
    errors = tables["coverage"].query("estimator == 'local'").groupby("points")["rmse"].mean()
    assert errors["refined"] < 0.75 * errors["as given"]


def influence(tables):
    assert tables["influence"]["correlation"].gt(0.6).tolist() == [True, True]
    assert tables["influence"]["from_model_error"].lt(0.4).all()


def reused_responses(tables):
    ratio = tables["variance"].pivot(index="term", columns="responses", values="ratio")
    assert (ratio["counted twice"] > 1.2 * ratio["counted once"]).all()


def real_data(tables):
    errors = tables["rmse"].iloc[0]
    assert errors["OLS"] == approx(4.202, abs=1e-3)
    assert errors[["field", "links alone", "local"]].tolist() == approx([errors["OLS"]] * 3, rel=0.05)
    assert tables["prediction_coverage"].loc[0, ["field", "local"]].tolist() == approx([0.95] * 2, abs=0.04)


def ordinary_data(tables):
    assert tables["coverage"]["coverage"].gt(0.8).all()
    assert tables["coverage"]["rmse"].lt(0.15).all()


def joint_errors(tables):
    slopes = tables["coverage"].query("estimator == 'field'").groupby("quantity")["coverage"].mean()
    assert slopes["slope, conditional"] < slopes["slope, total"] and slopes["slope, from both"] > 0.85


def planted(tables):
    assert tables["rows"]["coverage"].gt(0.85).all()
    assert tables["rows"]["se_over_rmse"].between(0.7, 1.6).all()


def confounding(tables):
    bias = tables["effects"].set_index("effect")["bias"]
    assert bias["adjusted"] < bias["plain"]


def jumps(tables):
    errors = tables["slopes"].set_index("jumps")["rmse"]
    assert errors[True] <= errors[False] < 0.2


def link_models(tables):
    assert tables["coverage"]["coverage"].gt(0.8).all()


def real_families(tables):
    table = tables["loss"].set_index("method")
    assert table.loc["field", "loss"] < table.loc["global", "loss"]
    assert table["coverage"].drop("global").gt(0.88).all()


# Of accuracy, or of how the figures relate. No time is held to a limit.
BENCHMARKS = {
    "backward": lambda r: r["ratio"] == approx(r["forward_and_backward_s"] / r["forward_s"]),
    "families": lambda r: max(r["binomial_coef_difference"], r["binomial_se_difference"]) < 1e-5,
    "field_exact": lambda r: r["rmse"] == approx(r["exact_rmse"], rel=0.02) and r["rms_change_of_se"] < 0.05,
    "field_on_links": lambda r: r["alone_coverage"] > 0.88,
    "field_scaling": lambda r: r["200_rows_coverage"] > 0.88,
    "gpboost": lambda r: r["150_rows_field_coverage"] > 0.85 and r["150_rows_field_rmse"] < 0.25,
    "links": lambda r: r["simulated_converged"] and r["simulated_auc"] > 0.9,
    "main_job": lambda r: r["conditional_coverage_x"] < 0.85 < r["total_coverage_x"],
    "mammals": lambda r: r["2d_LorentzEmbedder_map"] > 0.95,
    "mgwr": lambda r: r["largest_difference"] < 1e-5 and r["aicc"] <= r["mgwr_aicc"] + 1e-3,
    "million": lambda r: r["rmse"] < 0.3,
    "multiscale": lambda r: r["field_constant"] < r["field_slow"] < r["field_fast"] and r["field_all"] < r["mgwr_all"],
    "nouns": lambda r: r["map"] > 0.95,
    "scaling": lambda r: r["ratio"] == approx(r["3000_rows_fit_s"] / r["300_rows_fit_s"]),
    "search": lambda r: r["sampled_rmse"] == approx(r["exact_rmse"], rel=0.05),
    "tree_fits": lambda r: r["pgls_100_tips_slope"] == approx(r.get("pgls_100_tips_phylolm_slope", 1), abs=0.4),
    "trees": lambda r: max(r["pure_birth_error_ratio"], r["coalescent_error_ratio"]) < 1.15,
}
