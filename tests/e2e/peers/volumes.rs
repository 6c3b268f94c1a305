//! A peer's directory as a volume, and as a mount.

use nix::sys::signal::Signal;

use super::{Host, counter};
use crate::harness::{Case, Sandbox, process, wait_until};

/// The far node exports its volume, and the near one shows that at `$SCRATCH/far`.
pub struct Pair {
    pub near: Sandbox,
    pub far: Host,
    pub option: String,
}

impl Pair {
    pub fn new() -> Self {
        let near = Sandbox::new();
        let far = Host::of(&near, "far");
        far.listen_with(&["--export", &far.volume]);
        near.sh("mkdir $SCRATCH/far");
        let option = format!("-vfar:{}={}", far.volume, near.path("scratch/far").display());
        Self { near, far, option }
    }

    fn start(&self, options: &[&str], script: &str) -> crate::harness::Job {
        self.near.start_run(
            &[&["-v.", &self.option], options].concat(),
            &format!("F=$SCRATCH/far\n{script}"),
        )
    }

    fn assert_settles(&self) {
        [&self.near, &self.far].into_iter().for_each(Sandbox::assert_settles);
    }
}

/// The peer exports the caller's own volume, so the commit can be held to the bare run.
#[test]
fn random_calls_on_a_remote_volume_agree_with_a_plain_directory() {
    let near = Sandbox::new();
    let (far, volume) = (Host::of(&near, "far"), near.path("volume").display().to_string());
    far.listen_with(&["--allow-exec", "--export", &volume]);
    let option = format!("-vfar:{volume}={volume}");
    crate::random::with_scripts(&near, |setup, script| {
        Case { setup, script, ..Case::default() }.check_with(&near, &[&option]);
    });
    let script =
        "seq 900000 >big; cp big copy; echo end >>copy; git init -q; git add .; git status -s
        sqlite3 db 'pragma journal_mode=wal; create table t(a); insert into t values(1)'
        flock db sqlite3 db 'select * from t'; cmp -n 99999 big copy; rm -rf .git";
    Case { script, ..Case::default() }.check_with(&near, &[&option]);
    assert!(counter(&far, "view_requests") > 1000 && counter(&near, "view_requests") == 0);
}

#[test]
fn a_directory_moves_between_nodes_whole_or_not_at_all_and_moves_back_by_undo() {
    let pair @ Pair { near, far, .. } = &Pair::new();
    near.sh("mkdir -p tree/sub; seq 200000 >tree/sub/file; ln -s sub tree/link; chmod 750 tree");
    let listing = "find . -mindepth 1 -printf '%p %m %y %l\n' -type f -exec cksum {} + | sort";
    let whole = near.sh(listing);
    pair.start(&[], "mv tree $F; false").wait().fails(1, &[]);
    assert_eq!((near.sh(listing), far.sh(listing)), (whole.clone(), String::new()));

    let mut job = pair.start(&[], "mv tree $F; hold moved");
    let moved = near.held(&mut job, "moved");
    assert_eq!(far.sh("ls"), "");
    let number = near.only_transaction();
    assert!(near.txn(&["status", &number]).ok().contains(&format!("far:{}/tree", far.volume)));
    assert!(near.txn(&["diff", &number]).ok().contains("+200000"));
    moved.release();
    job.wait().ok();
    assert_eq!((near.sh(listing), far.sh(listing)), (String::new(), whole.clone()));
    near.txn(&["undo"]).ok();
    assert_eq!((near.sh(listing), far.sh(listing)), (whole, String::new()));
    pair.assert_settles();
}

#[test]
fn children_see_their_parents_writes_there_and_the_parent_sees_theirs() {
    let pair @ Pair { far, .. } = &Pair::new();
    far.listen_with(&["--allow-exec", "--export", &far.volume]);
    let script = format!(
        "cd $F; exec 3>log; for n in $(seq 500); do echo $n >&3; done
         txn run -- sh -c 'wc -l <log; echo child >log2; txn run -- rm log2; echo child >>log'
         txn run -- sh -c 'echo never >log; touch never; false' || tail -n 1 log
         txsh -c 'begin; touch shell; commit'
         {} sh -c 'tail -n 1 log; echo there >log'; cat log; ls",
        far.run_as("far")
    );
    assert_eq!(pair.start(&[], &script).wait().ok(), "500\nchild\nchild\nthere\nlog\nshell\n");
    assert_eq!(far.sh("cat log; ls"), "there\nlog\nshell\n");
    pair.assert_settles();
}

#[test]
fn locks_conflicts_and_outside_edits_count_there_as_here() {
    let pair @ Pair { near, far, .. } = &Pair::new();
    far.sh("echo 1 >file");
    let mut rival = far.start_run(&[], "echo 2 >file; hold locked");
    let locked = far.held(&mut rival, "locked");
    let write = "touch here; cat $F/file; echo 3 >$F/file";
    pair.start(&["--lock-wait", "20ms"], write).wait().fails(75, &["on far", "is locked by"]);
    let waiter = pair.start(&["--lock-wait", "1h"], write);
    wait_until("it waits", || counter(far, "lock_waits") == 2);
    process::signal(waiter.pid(), Signal::SIGTERM);
    assert!(!waiter.wait().status.success());
    let mut job = pair.start(&[], "cat $F/file; hold read; echo 3 >$F/file || true");
    let read = near.held(&mut job, "read");
    locked.release();
    rival.wait().ok();
    read.release();
    job.wait().fails(75, &["on far", "changed after"]);

    let mut job = pair.start(&[], &format!("{write}; hold written"));
    let written = near.held(&mut job, "written");
    far.sh("echo outside >file");
    written.release();
    job.wait().fails(75, &["on far", "outside"]);
    assert_eq!(near.sh("ls") + &far.sh("cat file"), "outside\n");
}

#[test]
fn a_write_that_fails_behind_its_program_keeps_the_transaction_from_committing() {
    let mut sandbox = Sandbox::with_own_mounts();
    sandbox.sh("mkdir $SCRATCH/small");
    sandbox.mount("-t tmpfs -o size=8m small scratch/small");
    sandbox.set("TXN_HOME", sandbox.path("scratch/small/state"));
    let (far, near) = (Host::in_sandbox(sandbox), Sandbox::new());
    far.pair_with(&near, "far");
    far.listen_with(&["--export", &far.volume]);
    let option = format!("-vfar:{}=.", far.volume);
    near.run(&[&option], "head -c 20M /dev/zero >big || true").fails(125, &["on far", "No space"]);
    assert_eq!(far.sh("ls; txn stop"), "");
}

#[test]
fn whatever_dies_while_it_is_written_the_programs_end_and_nothing_commits() {
    let pair @ Pair { near, far, .. } = &Pair::new();
    for (node, server) in [near, far].into_iter().flat_map(|node| [(node, "cm"), (node, "fs")]) {
        let script =
            "touch here; exec 3>$F/file; echo >&3; hold open; while echo >&3 && ls $F; do :; done";
        let mut job = pair.start(&[], &format!("{script} >/dev/null"));
        near.held(&mut job, "open").release();
        process::kill(&[node.pid_of(server)]);
        job.wait().fails(125, &[]);
        pair.assert_settles();
        assert_eq!(near.sh("ls") + &far.sh("ls"), "");
    }
}

#[test]
fn an_idle_reader_is_released_outlives_its_peers_restart_and_still_loses_no_update() {
    let pair @ Pair { near, far, .. } = &Pair::new();
    far.listen_with(&["--allow-exec", "--export", &far.volume]);
    far.sh("mkdir sub; echo 1 >sub/steady; echo 1 >sub/changing");
    let script =
        |name: &str, then: &str| format!("cd $F/sub; cat steady changing; hold {name}; {then}");
    let on = far.run_as("far");
    near.sh(&format!("mkdir $SCRATCH/mount; txn mount far:{} $SCRATCH/mount", far.volume));
    let mut jobs = [
        pair.start(&[], &script("reader", "cat steady changing; echo 2 >steady")),
        pair.start(&[], &script("loser", "echo 9 >changing")),
        near.start_run(&[], &format!("{on} cat sub/changing; hold caller; {on} tee sub/changing")),
        pair.start(&[], "touch $F/held; hold writer"),
    ];
    let names = ["reader", "loser", "caller", "writer"];
    let holds = Vec::from_iter(jobs.iter_mut().zip(names).map(|(job, name)| near.held(job, name)));
    wait_until("only the writer and the mount are left", || far.transactions().len() == 2);
    wait_until("that is counted", || counter(near, "branches_released") == 3);
    assert_eq!(near.sh("ls $SCRATCH/mount; txn unmount $SCRATCH/mount"), "sub\n");
    let [reader, loser, caller, writer] = jobs;
    let mut holds = holds.into_iter().rev();
    holds.next().unwrap().release();
    writer.wait().ok();
    far.sh("txn stop; echo 2 >sub/changing; txn start");
    holds.next().unwrap().release();
    caller.wait().fails(75, &["changing"]);
    holds.next().unwrap().release();
    loser.wait().fails(75, &["changing"]);
    holds.next().unwrap().release();
    assert_eq!(reader.wait().ok(), "1\n1\n1\n2\n");
    assert_eq!(far.sh("ls; cat sub/*"), "held\nsub\n2\n2\n");
}

#[test]
fn what_cannot_be_shown_is_refused_with_the_reason() {
    let Pair { near, far, option } = &Pair::new();
    let at = |point: &str| format!("-vfar:{}={point}", far.volume);
    near.sh("mkdir second");
    for (options, words) in [
        (vec![format!("-vfar:{}", far.volume)], "PEER:DIR=LOCALDIR"),
        (vec!["-vfar:~/x=.".into()], "must be absolute"),
        (vec![at("missing")], "must be a directory"),
        (vec!["-v.".into(), at(".")], "holds no other volume"),
        (vec![at("..")], "TXN_HOME"),
        (vec![option.clone(), at("second")], "only once"),
        (vec![option.replace("far:", "other:")], "no peer is called other"),
        (vec![option.clone(), "--view=overlay".into()], "leave out --view"),
        (vec![option.clone(), "--keep".into()], "one machine"),
    ] {
        near.run(&Vec::from_iter(options.iter().map(|it| &**it)), "true").fails(125, &[words]);
    }
    near.txn(&["begin", "work", option]).fails(1, &["one machine"]);
    near.run(&[option], "cd $SCRATCH/far; txn run --top -- touch file")
        .fails(125, &["own directory"]);
    near.run(&["--confine"], &format!("txn run {option} -- true")).fails(125, &["confined"]);
    near.run(&["--confine", option], "touch $SCRATCH/far/file").ok();
    assert_eq!(far.sh("ls"), "file\n");
}

#[test]
fn a_mount_commits_each_change_and_keeps_what_a_lost_node_was_writing() {
    let Pair { near, far, .. } = &Pair::new();
    let mount = format!("txn mount far:{} $SCRATCH/far; cd $SCRATCH/far", far.volume);
    far.sh("echo old >file");
    near.sh(&format!(
        "{mount}; mkdir dir; cat file >dir/copy; mv dir new; seq 99999 >big; cd ..; txn unmount far"
    ));
    assert_eq!(far.sh("cat new/copy; wc -l <big"), "old\n99999\n");
    [near, far].into_iter().for_each(Sandbox::assert_settles);

    let mut job = near.start_sh(&format!("{mount}; exec 3>file; echo half >&3; hold open"));
    let open = near.held(&mut job, "open");
    process::kill(&[near.pid_of("fs")]);
    let kept = far.await_state("kept");
    open.release();
    job.wait().fails(0, &[]);
    assert_eq!(far.sh(&format!("cat file; txn commit {kept}; cat file")), "old\nhalf\n");
    [near, far].into_iter().for_each(Sandbox::assert_settles);
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn ids_are_translated_between_root_and_a_user() {
        let (user, root) = (Host::in_sandbox(Sandbox::for_ordinary_user()), Host::new());
        for (near, far, shown, real) in [(&root, &user, "0", "23456"), (&user, &root, "23456", "0")]
        {
            far.pair_with(near, "far");
            far.listen_with(&["--export", &far.volume]);
            far.sh("echo old >old; chmod 600 old");
            let script = "cp -p old new; echo more >>old; stat -c %u old new; ! chown 77 new";
            let output = near.run(&[&format!("-vfar:{}=.", far.volume)], script).ok();
            assert_eq!(output, format!("{shown}\n{shown}\n"));
            assert_eq!(far.sh("stat -c %u:%g new; cat old"), format!("{real}:{real}\nold\nmore\n"));
        }
    }
}
