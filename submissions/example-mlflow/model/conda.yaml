channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=26.3.1
- pip:
  - mlflow==3.18.2
  - scikit-learn
  - skops
name: mlflow-env
