# Build from the repository's root: docker build -f docker/Dockerfile -t helios .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY helios helios
COPY coordinator coordinator
COPY graph_worker graph_worker
COPY sampling_worker sampling_worker
COPY serving_worker serving_worker
RUN python -m venv /opt/helios && /opt/helios/bin/pip install --no-cache-dir '.[avro,onnx]'

FROM python:3.11-slim
COPY --from=build /opt/helios /opt/helios
RUN useradd --uid 10001 --create-home helios && install -d -o helios -g helios /data
# Kernels are compiled for the CPU that they run on, so they are kept in the volume and not in the image.
ENV PATH=/opt/helios/bin:$PATH \
    NUMBA_CACHE_DIR=/data/kernels \
    HELIOS_DATA_DIR=/data \
    HELIOS_GRAPH=/etc/helios/graph.toml \
    HELIOS_HOST=0.0.0.0 \
    HELIOS_PORT=8080
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8080
CMD ["helios", "serve"]
