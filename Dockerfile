# Plain Debian. The wheels bring every CUDA library, and NVIDIA's container toolkit or `apptainer --nv` brings the driver.
ARG BASE=debian:bookworm-slim
# The base is a build argument, whose default has its tag.
# hadolint ignore=DL3006
FROM ${BASE}

# cuda12 needs only driver 525, so it runs on the most GPUs. cuda13 needs driver 580. cpu gives a small image.
ARG DEVICE=cuda12

COPY pyproject.toml README.md LICENSE /src/
COPY gpusources /src/gpusources
COPY kernels /src/kernels
COPY container/install.sh container/entrypoint.sh /src/

# The secret is for networks whose own certificate authority signs the package index. It does not stay in the image.
RUN --mount=type=secret,id=certificates sh /src/install.sh "${DEVICE}"

ENV PATH=/opt/gpusources/bin:$PATH \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001
WORKDIR /data
ENTRYPOINT ["/bin/sh", "/opt/gpusources/entrypoint.sh"]
CMD ["--help"]
