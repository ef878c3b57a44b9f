"""How much each coefficient varies, and the test that it does not."""
