ARG BASE=debian:trixie-slim
FROM ${BASE}
# The path of a certificate bundle that is mounted during the build, behind a proxy that needs one.
ARG SSL_CERT_FILE

# This Python only fetches the locked environment, which has its own.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-pip \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/fpdolfinx
COPY run environment.yml pyproject.toml README.md LICENSE ./
COPY environment environment
RUN mkdir fpdolfinx \
    && touch fpdolfinx/__init__.py \
    && PIP_CERT=${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt} HOME=/tmp/home ./run true \
    && rm -rf /tmp/home .tools
COPY . .
RUN .venv/bin/python -m compileall -q fpdolfinx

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
