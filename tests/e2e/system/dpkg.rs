//! QuickSilver's system upgrade: dpkg under `txn run -v /`.

use std::time::SystemTime;

use super::machine::{Init, Listing, Machine, Recipe};

/// A machine that has txn installed, and what a job does to it without txn.
struct Upgrade {
    machine: Machine,
    job: &'static str,
    start_seconds: f64,
    bare: Listing,
    /// Exactly as it is now.
    before: Listing,
}

impl Upgrade {
    fn new(recipe: Recipe, job: &'static str) -> Self {
        let mut machine = Machine::new(recipe);
        let start_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - 600.0;
        machine.boot(Init::Shell);
        machine.sh("dpkg -i txn.deb");
        machine.save();
        machine.boot(Init::Shell);
        machine.sh(job);
        let bare = machine.listing().repeatable(start_seconds);
        let mut upgrade = Self { machine, job, start_seconds, before: bare.clone(), bare };
        upgrade.start_over();
        upgrade
    }

    fn start_over(&mut self) {
        self.machine.restore();
        self.machine.boot(Init::Shell);
        self.before = self.machine.listing();
    }

    /// The command that runs the job, and then `after`, in one transaction.
    fn transaction(&self, after: &str) -> String {
        format!("exec txn run -v / -- bash -ec '{}; {after}'", self.job)
    }

    #[track_caller]
    fn assert_clean(&self, when: &str) {
        let complaints =
            self.machine.sh("dpkg --audit; dpkg --verify; txn recover; txn list --json");
        assert_eq!(complaints, "[]\n", "{when}");
    }

    #[track_caller]
    fn assert_untouched(&self, when: &str) {
        self.machine.listing().assert_same(&self.before, when);
        self.assert_clean(when);
    }

    #[track_caller]
    fn assert_upgraded(&self, when: &str) {
        self.machine.listing().repeatable(self.start_seconds).assert_same(&self.bare, when);
        self.assert_clean(when);
    }

    fn abort(&self) {
        let output = self.machine.start(&self.transaction("exit 42")).wait().exits(42).stdout;
        assert!(output.contains("Processing triggers for libc-bin"), "{output}");
        self.assert_untouched("after an abort");
    }

    /// With `written_back`, the disk keeps all that was done before the point.
    fn cut_power_at(&mut self, point: &str, written_back: bool) {
        let job = self.machine.start_until(point, &self.transaction(""));
        if written_back {
            self.machine.write_back();
        }
        self.machine.cut_power();
        drop(job.wait());
        self.machine.boot(Init::Shell);
        self.machine.sh("txn recover");
    }
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn an_upgrade_is_all_or_nothing_through_an_abort_and_a_power_cut() {
        let recipe = Recipe { suite: "", included: "", downloaded: "bash libpopt0" };
        let job = "dpkg -i bash_*.deb libpopt0_*.deb; touch /run/reboot-required";
        let mut upgrade = Upgrade::new(recipe, job);
        upgrade.abort();
        upgrade.cut_power_at("fs-detached", true);
        upgrade.assert_upgraded("after a cut in the middle of apply");
    }

    mod long {
        use super::*;
        use crate::system::{SERVER, SYSTEM_UPGRADE};

        const UNDECIDED: [&str; 3] = ["fs-preparing", "fs-staged", "tm-voted"];
        const DECIDED: [&str; 8] = [
            "tm-decided",
            "fs-edited",
            "fs-stowed",
            "fs-detached",
            "fs-attached",
            "fs-applied",
            "fs-synced",
            "fs-publishing",
        ];

        #[test]
        #[ignore = "long"]
        fn a_system_upgrade_is_aborted_killed_committed_and_undone() {
            let mut upgrade = Upgrade::new(SERVER, SYSTEM_UPGRADE);
            upgrade.abort();
            for victims in ["$PPID", "$(txn servers | awk \"NR > 1 { print \\$2 }\")"] {
                let script = upgrade.transaction(&format!("kill -KILL {victims}; sleep 1000"));
                let killed = upgrade.machine.start(&script).wait();
                assert!(killed.stdout.contains("Setting up libc6"), "{}", killed.report());
                upgrade.machine.sh(r#"until [ "$(txn list --json)" = [] ]; do sleep 0.1; done"#);
                upgrade.assert_untouched("after a kill");
            }
            upgrade.machine.sh(&upgrade.transaction(""));
            upgrade.assert_upgraded("after a commit");
            // The node still runs the txn that this replaced, and starts its servers from that.
            upgrade.machine.sh(r#"kill -KILL $(txn servers | awk '$1 == "fs" { print $2 }')
                                  until txn start; do sleep 0.1; done; txn undo"#);
            let facts = |listing: Listing| listing.repeatable(upgrade.start_seconds);
            facts(upgrade.machine.listing()).assert_same(&facts(upgrade.before.clone()), "undone");
            upgrade.assert_clean("after an undo");

            upgrade.machine.sh(&upgrade.transaction(""));
            upgrade.machine.cut_power();
            upgrade.machine.boot(Init::Shell);
            upgrade.assert_upgraded("after a commit and a cut, with no recovery");
        }

        #[test]
        #[ignore = "long"]
        fn a_system_upgrade_loses_power_at_each_step() {
            let mut upgrade = Upgrade::new(SERVER, SYSTEM_UPGRADE);
            for point in UNDECIDED {
                upgrade.cut_power_at(point, true);
                upgrade.assert_untouched(point);
            }
            let written_back = DECIDED.map(|point| (point, true));
            let lost = ["tm-decided", "fs-applied", "fs-synced"].map(|point| (point, false));
            for (point, written_back) in written_back.into_iter().chain(lost) {
                upgrade.cut_power_at(point, written_back);
                upgrade.assert_upgraded(point);
                println!("cut at {point}, written back: {written_back}: upgraded");
                upgrade.start_over();
            }
        }

        /// This shows that the checks can fail.
        #[test]
        #[ignore = "long"]
        fn without_txn_or_before_recovery_a_cut_leaves_what_dpkg_complains_of() {
            let mut upgrade = Upgrade::new(SERVER, SYSTEM_UPGRADE);
            let job = upgrade.machine.start_until("fs-detached", &upgrade.transaction(""));
            upgrade.machine.write_back();
            upgrade.machine.cut_power();
            drop(job.wait());
            let half = upgrade.machine.listing().repeatable(upgrade.start_seconds);
            assert!(half != upgrade.bare);
            assert!(half != upgrade.before.clone().repeatable(upgrade.start_seconds));

            upgrade.start_over();
            upgrade.machine.sh("dpkg --unpack libc6_*.deb");
            upgrade.machine.cut_power();
            upgrade.machine.boot(Init::Shell);
            assert!(upgrade.machine.sh("dpkg --audit || :").contains("libc6"));
        }
    }
}
