ARG BASE=debian:trixie-slim
FROM ${BASE}
# The path of a certificate bundle that is mounted during the build, behind a proxy that needs one.
ARG SSL_CERT_FILE

RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-venv python3-dev gcc libc6-dev \
        libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/fpdolfinx
COPY pyproject.toml uv.lock README.md LICENSE ./
RUN python3 -m venv /opt/uv \
    && /opt/uv/bin/pip install --no-cache-dir ${SSL_CERT_FILE:+--cert "$SSL_CERT_FILE"} uv \
    && /opt/uv/bin/uv sync --locked --no-cache --compile-bytecode --python python3 --no-install-project
COPY . .
RUN /opt/uv/bin/uv sync --locked --no-cache --python python3 \
    && .venv/bin/python -m compileall -q fpdolfinx

# Any user can write to this home. It starts with the forms of the main job, already compiled.
ENV PATH=/opt/fpdolfinx/.venv/bin:$PATH \
    HOME=/home/fpdolfinx \
    XDG_CACHE_HOME=/home/fpdolfinx/.cache \
    XDG_CONFIG_HOME=/home/fpdolfinx/.config \
    HYPOTHESIS_STORAGE_DIRECTORY=/tmp/hypothesis \
    PYTEST_ADDOPTS="-p no:cacheprovider"
RUN mkdir -p "$HOME" /data \
    && fpdolfinx stationary postural --out /tmp/warm \
    && rm -rf /tmp/warm \
    && chmod -R a+rwX "$HOME" /data

WORKDIR /data
CMD ["fpdolfinx", "--help"]
