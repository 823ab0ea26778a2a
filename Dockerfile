# Any image with Python 3.11 or later as `python`, with venv and the system's CA certificates.
ARG BASE_IMAGE=docker.io/library/python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# Empty leaves out gurobipy, and the MILP is then solved by HiGHS alone.
ARG EXTRAS=gurobi
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY delta delta
COPY operator operator
# The tools stay in this stage, so the image has no pip of its own.
RUN python -m venv /tools \
 && /tools/bin/pip install --no-cache-dir --constraint constraints.txt hatchling \
 && /tools/bin/hatchling build --target wheel \
 && python -m venv --without-pip /opt/delta \
 && /tools/bin/pip --python /opt/delta/bin/python install --no-cache-dir --only-binary :all: \
      --constraint constraints.txt "$(echo dist/*.whl)${EXTRAS:+[$EXTRAS]}"
# Libraries' own tests and the asynchronous Kubernetes client are never imported.
RUN cd /opt/delta/lib/python*/site-packages \
 && rm -rf kubernetes/aio \
 && find numba numpy networkx -type d -name tests -prune -exec rm -r {} +
COPY examples examples
COPY hack/warm.py hack/
# numba keys its cache by processor, and the nodes' may differ from the builder's.
RUN NUMBA_CACHE_DIR=/opt/delta/compiled NUMBA_CPU_NAME=generic /opt/delta/bin/python hack/warm.py \
 && chmod -R a+rX /opt/delta/compiled

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title=delta-ocs org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /opt/delta /opt/delta
ENV PATH=/opt/delta/bin:/usr/local/bin:/usr/bin:/bin NUMBA_CACHE_DIR=/opt/delta/compiled NUMBA_CPU_NAME=generic
USER 65532:65532
ENTRYPOINT ["deltactl"]
