name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - run: bash .ci/release "$GITHUB_REF_NAME"
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist
