# The image of both manifests. From the project's root:
#   docker build -f configs/kubernetes/Dockerfile -t dropel:0.1.0 .
FROM python:3.11.7-slim
# LightGBM needs libgomp, and KubeRay's health probes may call wget.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 wget \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /app/
COPY pipeline /app/pipeline
COPY tasks /app/tasks
COPY configs /app/configs
RUN pip install --no-cache-dir --constraint /app/configs/constraints.txt "/app[delta,iceberg,stats]" \
    && useradd --create-home --uid 1000 dropel
USER 1000
