import runpy

runpy.run_module(f"{__package__}.cli", run_name="__main__")
