# One image for the scheduler, the workers and the coordinator. From the project's root:
#   docker build -f deploy/Dockerfile -t mlmc-campaign:0.1.0 .
FROM python:3.11-slim

COPY pyproject.toml constraints.txt README.md /src/
COPY campaign /src/campaign
COPY workers /src/workers
COPY storage /src/storage
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[s3]"

RUN useradd --create-home --uid 1000 campaign && install --directory --owner 1000 /data
USER 1000
WORKDIR /data
CMD ["campaign", "--help"]
