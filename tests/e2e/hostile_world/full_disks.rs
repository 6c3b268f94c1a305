//! Another program takes the last block of a real disk, at each moment of a transaction.

mod as_root {
    use std::fs::{self, File};
    use std::path::Path;

    use rustix::fs::{FallocateFlags, fallocate};

    use super::super::{WORK, before_and_after, run_until};
    use crate::harness::Sandbox;
    use crate::harness::disk::{Disk, Format};

    fn fill(filler: &Path) {
        let file = File::create(filler).unwrap();
        let mut size = 0;
        for chunk in (12..30).rev().map(|power| 1 << power) {
            while fallocate(&file, FallocateFlags::empty(), size, chunk).is_ok() {
                size += chunk;
            }
        }
        assert!(size > 0);
    }

    /// Which of the disks fills.
    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Full {
        Shared,
        Volume,
        State,
    }

    /// Returns how `txn run` exited at each of `points`.
    fn fill_at(points: &[&str], format: Format, full: Full, ordinary_user: bool) -> Vec<i32> {
        let disk = Disk::new(format, if format == Format::Xfs { 300 } else { 32 });
        let mut sandbox = if ordinary_user { Sandbox::for_ordinary_user() } else { Sandbox::new() };
        for (name, spared) in [("volume", Full::State), ("state", Full::Volume)] {
            if full != spared {
                sandbox.move_to(name, disk.path());
            }
        }
        let filler = disk.path().join("filler");
        let try_point = |&point: &&str| {
            println!("{format:?}, {full:?}, at {point}");
            let (before, after) = before_and_after(&sandbox, "volume");
            let (job, pause) = if point == "started" {
                let mut job = sandbox.start_run(&[], &format!("hold started; {WORK}"));
                let hold = sandbox.held(&mut job, "started");
                (job, hold)
            } else {
                run_until(&sandbox, &[], WORK, point)
            };
            fill(&filler);
            pause.release();
            let run = job.wait();
            let code = run.status.code().unwrap();
            if code != 0 {
                assert!(matches!(code, 76 | 125), "{}", run.report());
                run.fails(code, &["No space left", "free some space"]);
            }
            match code {
                0 => sandbox.tree().assert_like(&after),
                125 => sandbox.tree().assert_untouched_since(&before),
                // A node can start on the full disk, and still knows what it has to do.
                _ => {
                    sandbox.txn(&["stop"]).ok();
                    let recovery = sandbox.txn(&["recover"]);
                    if !recovery.status.success() {
                        recovery.fails(76, &["No space left", "free some space", "txn recover"]);
                    }
                }
            }
            fs::remove_file(&filler).unwrap();
            // XFS frees the blocks in the background, and this waits for that.
            sandbox.sh("sync -f . \"$TXN_HOME\"; txn recover");
            if code == 125 {
                sandbox.run(&[], WORK).ok();
            }
            sandbox.tree().assert_like(&after);
            sandbox.txn(&["gc"]).ok();
            assert_eq!(sandbox.sh(r#"txn list --json; ls "$TXN_HOME/fs/work""#), "[]\n");
            code
        };
        points.iter().map(try_point).collect()
    }

    const SOME: &[&str] = &["started", "fs-preparing", "tm-decided", "fs-applying"];

    #[test]
    #[ignore = "needs root"]
    fn the_disk_of_both_the_volume_and_the_state() {
        assert_eq!(fill_at(SOME, Format::Ext4, Full::Shared, true), [125, 125, 0, 76]);
    }

    #[test]
    #[ignore = "needs root"]
    fn the_disk_of_the_volume() {
        assert_eq!(fill_at(SOME, Format::Ext4, Full::Volume, false), [125, 125, 0, 76]);
    }

    #[test]
    #[ignore = "needs root"]
    fn the_disk_of_the_state() {
        assert_eq!(fill_at(SOME, Format::Ext4, Full::State, false), [125, 125, 0, 0]);
    }

    mod long {
        use super::*;

        #[test]
        #[ignore = "long"]
        fn every_disk_at_every_point() {
            let points = "started running fs-preparing fs-staged fs-prepared tm-voted tm-decided \
                fs-applying fs-edited fs-stowed fs-detached fs-attached fs-applied fs-synced \
                fs-released fs-publishing";
            let points: Vec<_> = points.split_whitespace().collect();
            for format in [Format::Ext4, Format::Xfs] {
                for full in [Full::Shared, Full::Volume, Full::State] {
                    for ordinary_user in [false, true] {
                        let codes = fill_at(&points, format, full, ordinary_user);
                        println!("{format:?}, {full:?}: exit codes {codes:?}");
                    }
                }
            }
        }
    }
}
