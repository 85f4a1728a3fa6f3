name: CI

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
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    # The steps install Debian's packages, and the tests of the manual make namespaces.
    container:
      image: rust:1.95-bookworm
      options: --init --cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt apparmor=unconfined
    env:
      CARGO_INCREMENTAL: "0"
      # A .tar.gz of the outside data that CONTRIBUTING.md describes. Without it, three steps are left out.
      SHARED_DATA_URL: ${{ vars.SHARED_DATA_URL }}
    steps:
      - uses: actions/checkout@v4
        with:
          # Cargo cannot install from a shallow clone.
          fetch-depth: 0
          persist-credentials: false
      - name: Prepare
        run: |
          rustup component add clippy rustfmt
          git config --global --add safe.directory '*'
      - name: Run every step
        if: env.SHARED_DATA_URL != ''
        shell: bash
        run: |
          mkdir -p ../shared/data
          curl --fail --silent --show-error --location "$SHARED_DATA_URL" | tar -xz -C ../shared/data
          .ci/run
      - name: Run the steps that need no outside data
        if: env.SHARED_DATA_URL == ''
        run: .ci/run --no-data
