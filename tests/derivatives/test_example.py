from examples import tune_l1_weights


def test_tuning_one_weight_per_feature_lowers_the_validation_loss():
    losses = tune_l1_weights.main()
    assert losses[-1] < 0.95 * losses[0]
