"""The general method, on arrays. It imports no PyTorch; `method.py` is the way in."""
