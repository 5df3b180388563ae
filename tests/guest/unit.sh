# The unit: a reboot and a shutdown during a copy, and boots with a drive absent and late.
# shellcheck shell=bash disable=SC2154

prepare_nas {0..5}
start_unit
boot_in_every_way blrcfs@pool.service
