# The packages of pyproject.toml; a test keeps the two in step.
name: dssg-companion
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - make
  - pip
  - cloudpickle>=3.0
  - distributed>=2024.8
  - editables>=0.5
  - hatchling>=1.27
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - loky>=3.5
  - matplotlib>=3.9
  - mypy>=1.11
  - nbformat>=5.10
  - nbval>=0.11
  - networkx>=3.3
  - numba>=0.61
  - numpy>=2.0
  - packaging>=24
  - pandas>=2.2
  - papermill>=2.6
  - psutil>=6.0
  - pytest>=8.3
  - pytest-xdist>=3.6
  - pyyaml>=6.0
  - ruff>=0.8
  - scipy>=1.13
  - seaborn>=0.13
  - tqdm>=4.66
  - pip:
      - playwright>=1.47
      - -e .
