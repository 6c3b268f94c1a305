//! `kill -9` of each process at each step of commit: all or nothing, as `txn run` said, with no
//! lock, process or mount left behind.

use std::mem::MaybeUninit;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::harness::{Finished, Job, Pause, Sandbox, Tree, process};

const SETUP: &str = "
    mkdir -p moved/inner removed/inner; seq 3000 | tee edited replaced deleted moved/f >removed/f
    echo left >left; echo right >right; ln edited alias; find . -exec touch -d @1000000000 {} +";

const WORK: &str = "
    echo appended >>edited; printf patch | dd of=edited bs=1 seek=5000 conv=notrunc status=none
    sed -i s/1/one/ replaced; rm deleted; mv left t; mv right left; mv t right; chmod 600 left
    mkdir -p new/inner; seq 500 >new/inner/f; ln new/inner/f linked; ln -s edited symlink
    mv removed/inner new/rescued; rm -r removed; mv moved new/moved; truncate -s 9 new/moved/f";

/// What a crash at some step may lead to.
#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Nothing,
    Either,
    All,
}

/// Two volumes on different file systems, with their trees before the work and after it.
struct Scene {
    sandbox: Sandbox,
    other: String,
    before: [Tree; 2],
    done: [Tree; 2],
}

fn in_both(script: &str) -> String {
    format!("for volume in . \"$OTHER\"; do (cd \"$volume\"\n{script}\n) done")
}

impl Scene {
    fn new() -> Self {
        let mut sandbox = Sandbox::new();
        let other = sandbox.add_other_file_system();
        let trees = || [sandbox.tree(), sandbox.tree_at(&other)];
        sandbox.sh(&in_both(&format!("{SETUP}\n{WORK}")));
        let done = trees();
        sandbox.sh(&in_both(&format!("find . -mindepth 1 -delete\n{SETUP}")));
        let before = trees();
        Self { sandbox, other, before, done }
    }

    fn start_run(&self, script: &str) -> Job {
        self.sandbox.start_run(&["-v", ".", "-v", &self.other, "--lock-wait", "60s"], script)
    }

    /// Does the work, leaving a daemon running, and stops at the pause point `point`. The point
    /// "running" is just before the command exits.
    fn work_until(&self, point: &str) -> (Job, Pause) {
        let work = in_both(WORK);
        let script = format!("{work}; setsid sleep 1000 & echo $$ >\"$SCRATCH/pid\"; hold done");
        let mut job = self.start_run(&script);
        let hold = self.sandbox.held(&mut job, "done");
        if point == "running" {
            return (job, hold);
        }
        self.sandbox.arm(point);
        hold.release();
        let pause = self.sandbox.paused(&mut job, point);
        (job, pause)
    }

    fn kill(&self, victim: &str, job: &Job) {
        process::kill(&match victim {
            "command" => vec![self.sandbox.sh(r#"cat "$SCRATCH/pid""#).trim().parse().unwrap()],
            "txn" => vec![job.pid()],
            "everything" => {
                self.sandbox.servers().iter().map(|(_, pid)| *pid).chain([job.pid()]).collect()
            }
            server => vec![self.sandbox.pid_of(server)],
        });
    }

    /// Whether the volumes hold all of the work. Otherwise they must hold none of it.
    #[track_caller]
    fn is_committed(&self) -> bool {
        let trees = [self.sandbox.tree(), self.sandbox.tree_at(&self.other)];
        let committed = self.sandbox.path("volume/symlink").is_symlink();
        for ((tree, before), done) in trees.iter().zip(&self.before).zip(&self.done) {
            if committed { tree.assert_like(done) } else { tree.assert_untouched_since(before) }
        }
        committed
    }

    /// Recovers, and holds the volumes to `expect` and to what `txn run` said.
    #[track_caller]
    fn check(&self, run: &Finished, expect: Expect) {
        let said = run.status.code();
        assert!(matches!(said, None | Some(0 | 125 | 137)), "{}", run.report());
        if said == Some(0) {
            assert!(self.is_committed(), "it returned before the commit was applied");
        }
        self.sandbox.txn(&["recover"]).ok();
        self.sandbox.assert_settles();
        let committed = self.is_committed();
        assert!(said.is_none_or(|code| (code == 0) == committed), "untrue: {}", run.report());
        assert!(expect != Expect::All || committed, "a decided commit was lost: {}", run.report());
        assert!(expect != Expect::Nothing || !committed, "it committed: {}", run.report());

        // No lock is left, and no later recovery does anything again.
        self.start_run(&in_both("echo later >edited; echo later >left")).wait().ok();
        let trees = [self.sandbox.tree(), self.sandbox.tree_at(&self.other)];
        self.sandbox.txn(&["stop"]).ok();
        self.sandbox.txn(&["recover"]).ok();
        self.sandbox.tree().assert_untouched_since(&trees[0]);
        self.sandbox.tree_at(&self.other).assert_untouched_since(&trees[1]);
    }
}

fn crash(point: &str, victim: &str, expect: Expect) {
    let scene = Scene::new();
    let (job, pause) = scene.work_until(point);
    scene.kill(victim, &job);
    // A command that has lost its transaction is not let go: it must be ended.
    if expect != Expect::Nothing {
        pause.release();
    }
    let run = job.wait();
    if !["command", "txn", "everything"].contains(&victim) {
        assert!(matches!(run.status.code(), Some(0 | 125)), "{}", run.report());
    }
    scene.check(&run, expect);
}

macro_rules! victims {
    ($point:expr, $expect:ident: $($victim:ident)*) => {$(
        #[test]
        fn $victim() {
            super::crash($point, stringify!($victim), super::Expect::$expect);
        }
    )*};
}

/// The command itself has exited by the time that any of these points is reached.
macro_rules! points {
    ($($point:ident: $expect:ident,)*) => {$(
        mod $point {
            victims!(&stringify!($point).replace('_', "-"), $expect: txn broker tm lm fs taskmaster everything);
        }
    )*};
}

mod running {
    victims!("running", Nothing: command txn broker tm fs taskmaster everything);
    victims!("running", All: lm);
}

points! {
    tm_sealed: Either,
    taskmaster_ending: Either,
    fs_preparing: Either,
    fs_staged: Either,
    lm_written: Either,
    fs_prepared: Either,
    tm_voted: Either,
    tm_decided: All,
    fs_applying: All,
    fs_edited: All,
    fs_detached: All,
    fs_attached: All,
    fs_applied: All,
    fs_synced: All,
    fs_released: All,
    tm_finished: All,
}

#[test]
fn recovery_itself_may_be_killed_at_each_step() {
    let scene = Scene::new();
    let (mut job, mut pause) = scene.work_until("fs-applying");
    for point in ["fs-edited", "fs-detached", "fs-attached", "fs-applied", "fs-synced"] {
        scene.sandbox.arm(point);
        scene.kill("fs", &job);
        pause.release();
        pause = scene.sandbox.paused(&mut job, point);
    }
    scene.kill("fs", &job);
    pause.release();
    scene.check(&job.wait(), Expect::All);
}

#[test]
fn any_start_of_the_node_finishes_a_decided_commit_before_new_work_reads() {
    let scene = Scene::new();
    let (job, pause) = scene.work_until("fs-detached");
    scene.kill("everything", &job);
    pause.release();
    let seen = scene.start_run(&in_both("cat left; tail -n 1 edited; ls new")).wait().ok();
    assert_eq!(seen, "right\nappended\ninner\nmoved\nrescued\n".repeat(2));
    scene.check(&job.wait(), Expect::All);
}

#[test]
fn an_acknowledged_commit_outlives_the_whole_node() {
    let scene = Scene::new();
    let run = scene.start_run(&in_both(WORK)).wait().exits(0);
    process::kill(&scene.sandbox.servers().iter().map(|(_, pid)| *pid).collect::<Vec<_>>());
    scene.check(&run, Expect::All);
}

#[test]
fn an_outside_edit_between_a_crash_and_recovery_is_not_overwritten() {
    let scene = Scene::new();
    let sandbox = &scene.sandbox;
    let (job, pause) = scene.work_until("tm-decided");
    scene.kill("everything", &job);
    pause.release();
    sandbox.sh("echo precious >replaced");
    let recovery = sandbox.txn(&["recover"]);
    assert!(!recovery.status.success() && recovery.stderr.contains("replaced"), "{recovery:?}");
    assert_eq!(sandbox.sh("cat replaced"), "precious\n");
    sandbox.txn(&["commit", "--force", &sandbox.only_transaction()]).ok();
    scene.check(&job.wait(), Expect::All);
}

#[test]
fn recover_waits_for_a_prepare_that_has_outlived_its_manager() {
    let scene = Scene::new();
    let (job, pause) = scene.work_until("fs-staged");
    scene.kill("tm", &job);
    let run = job.wait();
    let mut recovery = scene.sandbox.start(&["txn", "recover"]);
    // These take longer than a recovery that waited for nothing would.
    scene.sandbox.sh("for i in 1 2 3 4 5; do txn list; done");
    assert!(recovery.is_running(), "it returned while a volume had a hidden directory");
    pause.release();
    recovery.wait().ok();
    assert!(!scene.is_committed());
    scene.check(&run, Expect::Nothing);
}

/// Otherwise a power cut in an upgrade could leave a machine that cannot boot to recover.
#[test]
fn a_link_to_a_library_leads_somewhere_at_every_step_of_an_upgrade_and_its_undo() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 >lib.1; ln -s lib.1 lib");
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    let kinds = WatchFlags::MOVE | WatchFlags::CREATE | WatchFlags::DELETE;
    inotify::add_watch(&watcher, sandbox.path("volume"), kinds).unwrap();
    let steps = || {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let (mut reader, mut steps) = (inotify::Reader::new(&watcher, &mut buffer), Vec::new());
        while let Ok(event) = reader.next() {
            let appears = event.events().intersects(ReadFlags::MOVED_TO | ReadFlags::CREATE);
            let name = event.file_name().unwrap().to_str().unwrap();
            steps.push(format!("{}{name}", if appears { '+' } else { '-' }));
        }
        steps
    };
    let watch = |mut job: Job| {
        let pause = sandbox.paused(&mut job, "fs-detached");
        sandbox.sh("cat lib");
        pause.release();
        job.wait().fails(0, &[]);
        steps()
    };
    // The link is exchanged, which is one step and two events.
    sandbox.arm("fs-detached");
    let upgrade = sandbox.start_run(&[], "rm lib lib.1; ln -s lib.2 lib; echo 2 >lib.2");
    assert_eq!(watch(upgrade), ["+lib.2", "-lib", "+lib", "-lib.1"]);
    sandbox.arm("fs-detached");
    assert_eq!(watch(sandbox.start(&["txn", "undo"])), ["+lib.1", "-lib", "+lib", "-lib.2"]);
}
