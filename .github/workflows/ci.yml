name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  check:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0 # asv and the paired tests read the history
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: bash .ci/run

  newest:
    # Each week, the tests run on what an install gets that day, without the pins.
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: make test PINS=

  paired:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make .venv/core
      - name: Compare with the base
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        run: >-
          .venv/bin/layerbench compare --paired "$BASE" .
          --layers mdfp --assets 7,100 --horizons 50 --windows 32 --turnover smooth_l1,quadratic --out runs/paired
      - name: Write the job summary
        if: ${{ !cancelled() && hashFiles('runs/paired/paired.md') != '' }}
        run: cat runs/paired/paired.md >> "$GITHUB_STEP_SUMMARY"

  history:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    concurrency: asv-results
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: pip install -c constraints.txt . asv virtualenv
      - name: Fetch the history
        run: |
          if git show-ref --quiet origin/asv-results; then
            git worktree add .asv/results asv-results
          else
            git worktree add --orphan -b asv-results .asv/results
          fi
      - name: Measure
        # Every runner has a new host name, which asv would take for a new machine.
        # Given options, asv stores only those that differ from what it finds, so the first line stores its findings.
        run: |
          asv machine --yes
          asv machine --machine github --cpu "GitHub runner"
          asv run --machine github --show-stderr
      - name: Keep the history
        if: ${{ !cancelled() }}
        working-directory: .asv/results
        run: |
          git add --all
          git -c user.name='github-actions[bot]' -c user.email='41898282+github-actions[bot]@users.noreply.github.com' \
            commit --message "Measure $GITHUB_SHA"
          git push origin asv-results
      - name: Build the site
        if: ${{ !cancelled() }}
        run: |
          asv publish
          layerbench report .asv/results --out .asv/html/report
      - uses: actions/upload-pages-artifact@v5
        if: ${{ !cancelled() }}
        with:
          path: .asv/html

  pages:
    needs: history
    if: ${{ !cancelled() && needs.history.result != 'skipped' }} # a failed benchmark holds back no other result
    runs-on: ubuntu-latest
    timeout-minutes: 10
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5
