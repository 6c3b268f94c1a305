//! txn as it is installed, in a throwaway Debian machine.

mod dpkg;
mod machine;
mod package;
mod units;

use machine::Recipe;

/// A machine that boots with systemd, and has users who log in.
const SERVER: Recipe = Recipe {
    suite: "",
    included: "systemd-sysv,dbus,libpam-systemd,man-db,fuse3,apparmor,sensible-utils",
    downloaded: "libc6 libc-bin bash dpkg tzdata libpopt0 cron cron-daemon-common",
};

/// Upgrades what every process has in use, dpkg and txn among them. It also installs a library,
/// which has a trigger, and a service, which has a group.
const SYSTEM_UPGRADE: &str = "dpkg -i libc6_*.deb cron-daemon-common_*.deb; dpkg -i *.deb; \
                              touch /run/reboot-required";
