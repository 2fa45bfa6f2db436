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
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12"]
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
      # GitHub sets CI, under which no test may skip. Those that need PyTorch or outside data have to, here.
      - name: Test
        run: env -u CI make test
