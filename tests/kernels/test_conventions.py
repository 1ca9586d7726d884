from examples import conversions


def test_the_documented_conversions_from_celerite2():
    conversions.check_celerite2(conversions.read_page())
