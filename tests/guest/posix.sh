# pjdfstest and fsx on this kernel, and what it is too old for.
# shellcheck shell=bash disable=SC2154

need_tool pjdfstest
need_tool fsx
prepare_nas {0..5}
tar -cC "$repo" scripts/{lib,rig,conformance}.sh -C "$tools/.." conformance/bin | feed tar -xC /opt
limit=2h inside env BLRCFS=/usr/bin/blrcfs CARGO_TARGET_DIR=/opt FSX_STEPS="${FSX_STEPS:-3000}" FSX_SEED="$seed" \
    /opt/scripts/conformance.sh pjdfstest fsx-healthy fsx-degraded fsx-rebuilding
