# Build from the project's folder: docker build -f docker/Dockerfile -t torch-tsne .
ARG BASE=pytorch/pytorch:2.13.0-cuda13.0-cudnn9-runtime@sha256:db80a41f8428644cebcb3d75b0b62df334ab6c0e75785951eb25f48bfbd42407
# hadolint ignore=DL3006
FROM ${BASE}

# Triton compiles a small C extension for Python at its first launch.
# Ubuntu drops superseded versions from its archive, so pinned ones would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev \
    && rm -rf /var/lib/apt/lists/*

# The base keeps torch in the system's Python. Naming its version stops pip from replacing it.
COPY pyproject.toml README.md /opt/source/
COPY torch_tsne /opt/source/torch_tsne
RUN torch="$(python3 -c 'from importlib.metadata import version; print(version("torch"))')" \
    && python3 -m pip install --no-cache-dir --break-system-packages "torch==${torch}" "/opt/source[cli]"

# A --user may have no home and no entry in /etc/passwd. USER names it for torch, and anyone can write /cache.
ENV HOME=/cache \
    USER=tsne \
    MPLCONFIGDIR=/cache/matplotlib \
    NUMBA_CACHE_DIR=/cache/numba \
    TRITON_CACHE_DIR=/cache/triton

# Compile the CPU kernels now, or every `docker run --rm` would. They serve any CPU of the same level of x86-64.
COPY docker/cpu_target.py docker/fill_cache.py /opt/source/docker/
RUN install --directory --mode 1777 /cache /data \
    && python3 /opt/source/docker/fill_cache.py \
    && chmod --recursive a+rwX /cache

USER 1000:1000
WORKDIR /data
ENTRYPOINT ["torch-tsne"]
CMD ["--help"]
