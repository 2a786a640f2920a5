# Builds and tries the wheels and the sdist. On a tag such as v0.1.0, it also drafts a release.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  package:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: linux-x86_64, runner: ubuntu-24.04, command: build }
          - { name: linux-aarch64, runner: ubuntu-24.04-arm, command: build }
          - { name: macos-arm64, runner: macos-15, command: build }
          - { name: macos-x86_64, runner: macos-15-intel, command: build }
          - { name: sdist, runner: ubuntu-24.04, command: sdist }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          command: ${{ matrix.command }}
          args: --out dist ${{ matrix.command == 'build' && '--release --locked' || '' }}
          manylinux: "2_28"
      - name: Install it, run the demo, and test it against the exact sums
        run: |
          python -m pip install dist/* hypothesis psutil pytest
          python .ci/try_installed.py
          python -m pytest tests/operator/test_plan_accuracy.py tests/operator/test_plan_arrays.py
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: test "$(wsrs --version)" = "wsrs ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.name }}
          path: dist
          if-no-files-found: error

  release:
    if: github.ref_type == 'tag'
    needs: package
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --verify-tag --generate-notes
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
