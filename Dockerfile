# CUDA 12 needs only driver 525, so it runs on the most cloud GPUs. The wheels bring the CUDA libraries.
FROM nvidia/cuda:12.9.1-base-ubuntu24.04

# Ubuntu drops superseded package versions from its archive, so a pin here would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY gpusources /src/gpusources
COPY kernels /src/kernels
RUN python3 -m venv /opt/gpusources \
    && /opt/gpusources/bin/pip install --no-cache-dir "/src[cuda12,dask]" \
    && useradd --uid 10001 --no-create-home astronomer \
    && install -d -m 1777 /cache /data

# Any user can write /cache, so that --user works. Mount a volume there to keep the compiled kernels.
# The base image's driver check asks for CUDA 12.9, which minor-version compatibility makes needless.
ENV PATH=/opt/gpusources/bin:$PATH \
    HOME=/cache \
    CUPY_CACHE_DIR=/cache/cupy \
    NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib \
    NVIDIA_REQUIRE_CUDA="cuda>=12.0"
USER 10001
WORKDIR /data
ENTRYPOINT ["gpusources"]
CMD ["--help"]
