def test_softmax(time_layer):
    time_layer("softlayer:Softmax", "softlayer:problem", classes=20)
