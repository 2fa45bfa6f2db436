name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint resolve

  versions:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Run the quick tests on the oldest dependencies, on Colab's and on the newest
        run: make --keep-going test-oldest test-colab test-newest

  test:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Install FluidSynth
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq --no-install-recommends fluidsynth fluid-soundfont-gm
      - name: Install the package, and PyTorch for the twins
        run: make twins
      # GitHub sets CI, under which no test may skip. Those that need outside data have to, here.
      - name: Test
        run: env -u CI make --keep-going test test-slow
