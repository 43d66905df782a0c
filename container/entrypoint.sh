#!/bin/sh
# Runs gpusources. Compiled code is cached in the home folder, so a user with no writable one gets another.
if [ ! -d "${HOME:-}" ] || [ ! -w "$HOME" ]; then
    HOME=/cache/$(id -u)
    mkdir -m 700 "$HOME" 2>/dev/null
    [ -O "$HOME" ] && [ -w "$HOME" ] || HOME=$(mktemp -d)
    export HOME
fi

# Apptainer passes on the host's environment, whose PYTHONPATH would put other packages before the image's.
unset PYTHONPATH PYTHONHOME
exec /opt/gpusources/bin/gpusources "$@"
