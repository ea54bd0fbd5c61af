# Copy this to .github/workflows/, and set the variable LAYERBENCH to the wheel or git URL that you install it from.
name: Speed

on: pull_request

jobs:
  gate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: pip install "$LAYERBENCH" && pip install -e .
        env:
          LAYERBENCH: ${{ vars.LAYERBENCH }}
      - run: pytest --layerbench-base "$BASE"
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
