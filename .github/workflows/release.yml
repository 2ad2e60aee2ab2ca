name: Release

# A tag such as v1.0.0 publishes. A run by hand only builds and tries the packages.
on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install build twine
      - run: python -m build
      - run: twine check --strict dist/*
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: |
          if [ ! -f "dist/zfit_legendre_bump-${GITHUB_REF_NAME#v}.tar.gz" ]; then
            echo "The tag $GITHUB_REF_NAME is not the version of:" dist/*
            exit 1
          fi
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/
          if-no-files-found: error

  # There is no checkout here, so only what the package holds can be imported.
  demo:
    needs: build
    runs-on: ubuntu-latest
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        ending: [whl, tar.gz]
    steps:
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist/
      - name: Install in a fresh environment
        env:
          ENDING: ${{ matrix.ending }}
        run: |
          python -m venv venv
          venv/bin/pip install dist/*."$ENDING"
      - name: Run the demo
        run: |
          venv/bin/legendre-bump --version
          venv/bin/legendre-bump demo -o demo
          test -s demo/scan.csv
          test -s demo/scan.png

  # On PyPI, register this file and the environment "pypi" as the project's trusted publisher.
  publish:
    if: github.event_name == 'push' && github.ref_type == 'tag'
    needs: demo
    runs-on: ubuntu-latest
    timeout-minutes: 10
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist/
      - uses: pypa/gh-action-pypi-publish@release/v1
