#!/bin/sh
# boot.sh ROOT PID_FILE INIT...: as the first process of new namespaces, becomes INIT in ROOT. The
# kernel's settings are read-only there, and no disk has a device file.
set -eu
[ $$ = 1 ]
cd "$1"
read -r pid _ </proc/self/stat
echo "$pid" >"$2"
shift 2

mount -n -t tmpfs -o mode=755 devices dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty /dev/fuse dev
chmod 666 dev/fuse
mkdir dev/pts dev/shm dev/pauses
mount -n -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx /proc/self/fd dev
mount -n -t tmpfs -o mode=755 run run
mkdir -m 1777 run/lock
mount -n -t proc proc proc
mount -n --bind -o ro proc/sys proc/sys
cat /proc/sys/kernel/random/uuid >dev/boot_id
mount -n --bind -o ro dev/boot_id proc/sys/kernel/random/boot_id
mount -n -t sysfs -o ro sysfs sys
[ "$1" != /sbin/init ] || mount -n -t cgroup2 cgroup2 sys/fs/cgroup

# The new root may have no umount of its own.
umount=/mnt$(realpath "$(command -v umount)")
pivot_root . mnt
"$umount" -n -l /mnt
: >/dev/throwaway
exec env -i container=txn-test "$@"
