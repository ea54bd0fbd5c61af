import layerbench


class Softmax(layerbench.asv_suite(["softlayer:Softmax"], "softlayer:problem", classes=[10, 100])):
    """The time of each pass, and both errors."""
