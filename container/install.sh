#!/bin/sh
# Installs gpusources from /src into /opt/gpusources, for the device cuda12, cuda13 or cpu.
set -eu

# CuPy stays within the releases whose compilation the tests check.
case "$1" in
cuda12) set -- "/src[cuda12,dask]" "cupy-cuda12x==14.3.*" ;;
cuda13) set -- "/src[cuda13,dask]" "cupy-cuda13x==14.2.*" ;;
cpu) set -- "/src[dask]" ;;
*) echo "DEVICE is '$1'. Give cuda12, cuda13 or cpu." >&2 && exit 2 ;;
esac
if [ -s /run/secrets/certificates ]; then
    export PIP_CERT=/run/secrets/certificates
fi

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends python3 python3-venv >/dev/null
python3 -m venv /opt/gpusources
/opt/gpusources/bin/pip install --quiet --no-cache-dir --disable-pip-version-check "$@"
install -m 644 /src/entrypoint.sh /opt/gpusources/

useradd --uid 10001 --no-create-home astronomer
install -d -m 1777 /cache /data
apt-get clean
rm -rf /var/lib/apt/lists/* /src
