# QEMU is killed during writes, again and again, and all that was fsynced is checked.
# shellcheck shell=bash disable=SC2154

prepare_nas {0..5}
start_unit
RANDOM=$seed
names=()

for ((cut = 1; cut <= ${CUTS:-20}; cut++)); do
    step "Cut $cut"
    names+=("a$cut" "b$cut")
    # shellcheck disable=SC2016
    inside systemd-run --quiet sh -c 'while cat /bin/busybox /bin/bash >/srv/pool/unsynced; do sleep 0.5; done'
    start_writer "a$cut"
    start_writer "b$cut"
    await_steps "a$cut" 1
    await_steps "b$cut" $((1 + RANDOM % 20))
    sleep "0.$((RANDOM % 10))"
    cut_power
    reap_writer "a$cut"
    reap_writer "b$cut"

    # Every fourth cut also costs a drive, which comes back once the files have been checked without it.
    absent=()
    ((cut % 4)) || absent=("disk$((RANDOM % 6))")
    boot "${absent[@]}"
    eventually inside systemctl is-active blrcfs@pool
    check_writer "a$cut"
    check_writer "b$cut"
    for drive in "${absent[@]}"; do
        status_has '.state == "degraded"'
        plug "$drive"
    done
    # Under emulation, another drive may have missed its timeout too.
    eventually inside systemctl start /mnt/disk{0..5}
    await_health
done

step "Everything again, with two disks left out"
expect_clean_scrub
check_without '0 5' "${names[@]}"
echo "$(cat "$home"/*.steps | wc -l) steps were fsynced, and none was lost"
