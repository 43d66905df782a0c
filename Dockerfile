# CUDA 12 needs only driver 525, so it runs on the most cloud GPUs. The wheels bring the CUDA libraries.
FROM nvidia/cuda:12.9.1-base-ubuntu24.04

# The compat package would go before an older host driver's own library, and GeForce cards then fail with error 804.
# Ubuntu drops superseded package versions from its archive, so a pin here would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 python3-venv \
    && apt-get purge -y "cuda-compat-*" \
    && rm -rf /var/lib/apt/lists/* /usr/local/cuda/compat

COPY pyproject.toml README.md LICENSE /src/
COPY gpusources /src/gpusources
COPY kernels /src/kernels
RUN python3 -m venv /opt/gpusources \
    && /opt/gpusources/bin/pip install --no-cache-dir "/src[cuda12,dask]" "cupy-cuda12x==14.3.*" \
    && useradd --uid 10001 --no-create-home astronomer \
    && install -d -m 1777 /cache /data

# The base image's driver check asks for CUDA 12.9, which minor-version compatibility makes needless.
ENV PATH=/opt/gpusources/bin:$PATH \
    NVIDIA_REQUIRE_CUDA="cuda>=12.0"
USER 10001
WORKDIR /data
# Each user gets a home of their own in /cache. Mount a volume there to keep the compiled kernels.
ENTRYPOINT ["/bin/sh", "-c", "export HOME=/cache/$(id -u); export NUMBA_CACHE_DIR=$HOME/numba; mkdir -p -m 700 $HOME 2>/dev/null; exec gpusources \"$@\"", "gpusources"]
CMD ["--help"]
