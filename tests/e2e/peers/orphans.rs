//! Walker's examples of orphans. Nodes GX and GY each have a number, and every commit leaves those equal.
//! A transaction that has lost its lock on one must be stopped before it sees the other.

use std::sync::{Arc, Mutex};
use std::thread;

use libtx::{Class, Failure, Outcome, Request, Service, Tid, Transaction, Vote};
use nix::sys::signal::Signal;

use super::cable::Cable;
use super::{Host, counter};
use crate::harness::{Sandbox, process, wait_until};

/// A number with one lock, which lasts to the end of the transaction. A call reads it, or sets it.
#[derive(Default)]
struct Number(Mutex<State>);

#[derive(Default)]
struct State {
    value: u32,
    holder: Option<(Tid, u32)>,
}

impl Service for Number {
    fn request(&self, request: Request) {
        let (tid, mut state) = (request.tid().unwrap(), self.0.lock().unwrap());
        let value = state.value;
        match state.holder.get_or_insert((tid, value)) {
            (holder, own) if *holder == tid => {
                *own = request.decode::<Option<u32>>().unwrap().unwrap_or(*own);
                request.respond(Ok(*own));
            }
            _ => request.fail(Failure::conflict("it is locked")),
        }
    }

    fn prepare(&self, _: Tid) -> Vote {
        Vote::Volatile
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        let mut state = self.0.lock().unwrap();
        state.value = state.holder.take_if(|it| it.0 == tid).map_or(state.value, |it| it.1);
        Ok(())
    }

    fn abort(&self, tid: Tid) {
        self.0.lock().unwrap().holder.take_if(|it| it.0 == tid);
    }
}

fn serve_number(node: &Sandbox) -> Arc<Number> {
    let (connection, number) = (node.connect(), Arc::new(Number::default()));
    connection.register("number", Class::TwoPhase).unwrap();
    let served = number.clone();
    thread::spawn(move || libtx::serve(&connection, served));
    number
}

fn begin(node: &Sandbox) -> Transaction {
    Transaction::begin(&node.node(), &node.connect(), "test").unwrap()
}

fn call(transaction: &Transaction, service: &str, value: Option<u32>) -> libtx::Result<u32> {
    transaction.connection().call(service, Some(transaction.tid()), &value)
}

struct Scene {
    gx: Host,
    gy: Host,
    gb: Sandbox,
    x: Arc<Number>,
}

impl Scene {
    fn new() -> Self {
        let gb = Sandbox::new();
        let [gx, gy] = ["gx", "gy"].map(|name| Host::of(&gb, name));
        serve_number(&gy);
        Self { x: serve_number(&gx), gx, gy, gb }
    }

    fn await_loss_of_lock(&self) {
        wait_until("x is free", || self.x.0.lock().unwrap().holder.is_none());
    }

    /// The paper's transaction B.
    fn set_both(&self) {
        self.await_loss_of_lock();
        let b = begin(&self.gb);
        ["number@gx", "number@gy"]
            .iter()
            .for_each(|number| assert_eq!(call(&b, number, Some(1)).unwrap(), 1));
        assert_eq!(b.commit().unwrap(), Outcome::Committed);
    }
}

/// Figures 3-2 to 3-4. A is aborted at GX, and the news is held up on its way to GY, where A's command runs.
#[test]
fn an_abort_orphan_is_stopped_before_a_later_commit_shows() {
    let Scene { gx, gy, gb, .. } = &Scene::new();
    let cable = Cable::between(gx, gy, "gy");
    [gx, gy].iter().for_each(|node| drop(node.sh("echo 0 >number")));
    let watch = "echo $$ >$SCRATCH/pid; : >$SCRATCH/watching.held
        while read y <number; [ $y = $1 ]; do :; done; : >$SCRATCH/inconsistent";
    let script =
        format!("read x <number; echo $x >number; {} sh -c '{watch}' - $x", gy.run_as("gy"));
    let mut a = gx.start_run(&[], &script);
    gy.held(&mut a, "watching").release();
    cable.hold_up();
    process::signal(a.pid(), Signal::SIGKILL);
    let set = |node: &Host, name| format!("{} sh -c 'echo 1 >number'", node.run_as(name));
    gb.run(&[], &format!("{}; {}", set(gx, "gx"), set(gy, "gy"))).ok();
    assert!(!process::is_alive(gy.sh("cat $SCRATCH/pid").trim().parse().unwrap()));
    assert_eq!(gy.sh("ls $SCRATCH; cat number"), "pid\n1\n");
    assert!(counter(gy, "orphans_stopped") > 0 || cable.may_have_timed_out());
    gy.assert_settles();
}

/// Figures 3-5 to 3-7. A has read x, loses its lock in `lose`, and has not heard of that when it calls GY.
fn uproot(lose: impl FnOnce(&Scene), then: impl FnOnce(&Scene)) {
    let (scene @ Scene { gx, gy, .. }, ga) = (&Scene::new(), Sandbox::new());
    let cable = Cable::between(&ga, gx, "gx");
    gy.pair_with(&ga, "gy");
    let a = begin(&ga);
    assert_eq!(call(&a, "number@gx", None).unwrap(), 0);
    cable.hold_up();
    lose(scene);
    scene.set_both();
    then(scene);
    let refusal = call(&a, "number@gy", None).expect_err("it has seen x = 0 and y = 1").to_string();
    let is_found_out = counter(gy, "orphans_stopped") + counter(&ga, "orphans_stopped") > 0;
    assert!(is_found_out || cable.may_have_timed_out(), "{refusal}");
    assert!(matches!(a.commit().unwrap(), Outcome::Aborted(_)));
}

fn crash(node: &Host) {
    process::kill(&[node.pid_of("cm")]);
    node.txn(&["peer", "list"]).ok();
}

#[test]
fn a_crash_orphan_is_refused_by_a_node_that_has_heard_of_the_crash_through_a_third() {
    uproot(|scene| crash(&scene.gx), |_| ());
}

#[test]
fn a_node_remembers_that_across_its_own_crash() {
    uproot(|scene| crash(&scene.gx), |scene| crash(&scene.gy));
}

#[test]
fn so_is_one_whose_branch_a_peer_has_aborted_by_itself() {
    uproot(|Scene { gx, .. }| drop(gx.txn(&["abort", &gx.only_transaction()]).ok()), |_| ());
}

#[test]
fn a_healthy_transaction_outlives_its_first_lease_two_nodes_away() {
    let near = Sandbox::new();
    let middle = Host::of(&near, "middle");
    let far = Host::of(&middle, "far");
    let script = format!("{} sh -c 'touch file; sleep 33'", far.run_as("far"));
    near.run(&middle.on("middle"), &script).ok();
    assert_eq!(far.sh("ls"), "file\n");
}

fn abort_many(count: usize) {
    let scene @ Scene { gx, gy, gb, .. } = &Scene::new();
    let (node, connection) = (gb.node(), gb.connect());
    let mut sizes = Vec::new();
    for number in 1..=count {
        let transaction = Transaction::begin(&node, &connection, "test").unwrap();
        ["number@gx", "number@gy"]
            .iter()
            .for_each(|it| assert_eq!(call(&transaction, it, Some(1)).unwrap(), 1));
        transaction.abort();
        if number % (count / 10) == 0 {
            sizes.push([gb, gx, gy].map(|node| counter(node, "orphan_notes")));
        }
    }
    println!("notes on the three nodes after each tenth: {sizes:?}");
    // Each node's own start is noted too.
    assert!(sizes.as_flattened().iter().all(|&size| size <= 10), "{sizes:?}");
    scene.set_both();
}

#[test]
fn aborts_that_are_acknowledged_leave_no_notes() {
    abort_many(200);
}

mod long {
    #[test]
    #[ignore = "long"]
    fn the_notes_stay_flat_over_ten_thousand_aborts() {
        super::abort_many(10_000);
    }
}
