//! Atomic objects: nesting, concurrency, recovery and the mutex.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use libtx::{Concurrency, Transaction};

use super::*;
use crate::harness::process;

fn under<T>(transaction: &Transaction, work: impl FnOnce() -> T) -> T {
    let _pushed = transaction.push();
    work()
}

#[test]
fn a_call_that_fails_has_no_effect_and_its_caller_goes_on() {
    let (sandbox, store) = (Sandbox::new(), StoreClient::new("store"));
    let (_guardian, other) = (serve(&sandbox, options("store")), serve(&sandbox, options("other")));
    let work = |_: &Transaction| {
        store.add("a", 1)?;
        assert_eq!(store.spoil("a", false).unwrap_err().to_string(), "spoilt");
        assert!(
            store.spoil("a", true).unwrap_err().to_string().contains("panicked in Store::spoil")
        );
        Scope::new("").run(|_| store.add("a", 10).and(refuse::<()>())).unwrap_err();
        other.stop();
        StoreClient::new("other").add("a", 1).unwrap_err();
        store.pass("store", "a", 2)
    };
    assert_eq!(scope(&sandbox).run(work).unwrap(), 3);
    let forces = sandbox.log_forces();
    assert_eq!(scope(&sandbox).run(|_| store.sum()).unwrap(), 3);
    assert_eq!(sandbox.log_forces(), forces);
    scope(&sandbox).run(|_| store.add("a", 1)).unwrap();
    assert_eq!(sandbox.log_forces(), forces + 1);
}

#[test]
fn a_deadlock_is_a_conflict_for_one_and_a_scan_keeps_new_keys_out() {
    let (sandbox, store) = (Sandbox::new(), StoreClient::new("store"));
    let (_guardian, scope) = (serve(&sandbox, options("store")), scope(&sandbox));
    let both = [(); 2].map(|()| scope.begin().unwrap());
    both.iter().for_each(|it| assert_eq!(under(it, || store.sum()).unwrap(), 0));
    let write = |(transaction, key): (Transaction, &'static str)| {
        let store = store.clone();
        thread::spawn(move || {
            under(&transaction, || store.add(key, 1)).and_then(|_| transaction.commit_or_fail())
        })
    };
    let writers = Vec::from_iter(both.into_iter().zip(["a", "b"]).map(write));
    let errors = Vec::from_iter(writers.into_iter().filter_map(|it| it.join().unwrap().err()));
    assert!(
        errors.len() == 1 && errors[0].is_conflict() && errors[0].to_string().contains("deadlock"),
        "{errors:?}"
    );
    assert_eq!(scope.run(|_| store.sum()).unwrap(), 1);
}

#[test]
fn under_timestamps_a_writer_passes_earlier_readers_and_a_latecomer_is_refused_even_after_a_crash()
{
    let (sandbox, store) = (Sandbox::new(), StoreClient::new("store"));
    let ordered = options("store").concurrency(Concurrency::Timestamps);
    let (guardian, scope) = (serve(&sandbox, ordered.clone()), scope(&sandbox));
    let [oldest, reader] = [(); 2].map(|()| scope.begin().unwrap());
    assert_eq!(under(&reader, || store.get("a")).unwrap(), 0);
    scope.run(|_| store.add("a", 1).and(store.get("b"))).unwrap();
    assert!(under(&reader, || store.get("a")).unwrap_err().is_conflict());
    guardian.stop();
    let _guardian = serve(&sandbox, ordered);
    assert!(under(&oldest, || store.add("b", 1)).unwrap_err().is_conflict());
    assert_eq!(scope.run(|_| store.sum()).unwrap(), 1);
}

#[test]
fn a_commit_with_files_is_whole_wherever_the_server_or_the_node_dies() {
    let (sandbox, bank) = (Sandbox::new(), Sandbox::staged("examples/bank"));
    sandbox.configure(&[("bank.all", &[&bank, "serve", "all", "0", "1"])]);
    let mut commits = 0;
    for point in [
        "guardian-handled",
        "guardian-prepared",
        "tm-decided",
        "guardian-committing",
        "guardian-journaled",
        "tm-finished",
    ] {
        for victim in ["bank.all", "lm", "all"] {
            sandbox.txn(&["start"]).ok();
            let pid = (victim != "all").then(|| sandbox.pid_of(victim));
            sandbox.arm(point);
            let mut job = sandbox.start_run(&[], &format!("echo >>count; {bank} transfer 0 1 1"));
            let paused = sandbox.paused(&mut job, point);
            pid.map_or_else(|| sandbox.kill_everything(), |pid| process::kill(&[pid]));
            paused.release();
            let status = job.wait().status;
            sandbox.txn(&["recover"]).ok();
            let now = sandbox.sh("cat count 2>/dev/null || true").len();
            assert!(
                victim == "all" || status.success() == (now > commits),
                "{point} {victim}: {status}"
            );
            commits = now;
            let wanted = format!("0:{now}:{} 1:{now}:{}\n", 100 - now, 100 + now);
            assert_eq!(sandbox.sh(&format!("{bank} audit 2")), wanted, "{point} {victim}");
        }
    }
    assert!((12..18).contains(&commits), "{commits}");
    sandbox
        .run(&["--keep"], &format!("{bank} audit 2; {bank} transfer 0 1 1"))
        .fails(1, &["open work"]);
}

#[test]
fn the_log_stays_bounded_and_volatile_state_is_rebuilt_from_it() {
    let sandbox = Sandbox::new();
    let guardian = open(&sandbox, options("keeper"));
    let (text, count) = (guardian.cell::<String>("text"), guardian.cell::<u32>("count"));
    for round in 0..100 {
        text.set(&round.to_string().repeat(25_000)).unwrap();
    }
    assert!(sandbox.json("stats")["log_records"].as_u64() < Some(10));
    let (tell, told) = mpsc::channel();
    let work = move |_: &Transaction| {
        count.update(|count| Ok(_ = tell.send(std::mem::replace(count, *count + 1))))
    };
    guardian.background(Duration::ZERO, work).unwrap();
    assert_eq!(Vec::from_iter(told.iter().take(3)), [0, 1, 2]);
    sandbox.kill_everything();
    told.iter().for_each(drop);

    let guardian = open(&sandbox, options("keeper"));
    assert_eq!(guardian.cell::<String>("text").get().unwrap(), "99".repeat(25_000));
    assert!(guardian.cell::<u32>("count").get().unwrap() >= 2);
    assert!(guardian.cell::<bool>("text").get().unwrap_err().to_string().contains("no bool"));
}

#[test]
fn hooks_hear_the_final_outcome_in_order() {
    let sandbox = Sandbox::new();
    let (guardian, heard) = (open(&sandbox, options("keeper")), Arc::new(Mutex::new(Vec::new())));
    let hook = |number: u32| {
        let heard = heard.clone();
        guardian.on_outcome(move |committed| heard.lock().unwrap().push((number, committed)))
    };
    let children = |_: &Transaction| {
        Scope::new("").run(|_| hook(1))?;
        Scope::new("").run(|_| hook(2).and(hook(3)).and(refuse::<()>())).unwrap_err();
        hook(4)
    };
    guardian.scope("").run(children).unwrap();
    assert_eq!(*heard.lock().unwrap(), [(3, false), (2, false), (1, true), (4, true)]);
    assert_eq!(sandbox.log_forces(), 0);
}

#[test]
fn a_mutex_is_stored_when_it_is_changed_and_a_pause_lets_others_in() {
    let sandbox = Sandbox::new();
    let guardian = open(&sandbox, options("keeper"));
    let tickets = guardian.mutex::<u32>("tickets").unwrap();
    assert!(guardian.mutex::<u32>("tickets").is_err());
    let draw = || {
        let mut last = tickets.seize();
        *last += 1;
        last.changed()
    };
    thread::scope(|threads| {
        threads.spawn(|| {
            let wait = |_: &Transaction| {
                let mut last = tickets.seize();
                while *last < 2 {
                    last.pause()?;
                }
                Ok(())
            };
            guardian.scope("").run(wait).unwrap();
        });
        let open = guardian.scope("").begin().unwrap();
        under(&open, draw).unwrap();
        guardian.scope("").run(|_| draw()).unwrap();
    });
    guardian.scope("").run(|_| draw().and(refuse::<()>())).unwrap_err();
    assert_eq!(*tickets.seize(), 3);
    guardian.stop();
    assert_eq!(*open(&sandbox, options("keeper")).mutex::<u32>("tickets").unwrap().seize(), 2);
}

#[test]
fn under_timestamps_a_parents_own_work_has_its_place_among_its_children() {
    let sandbox = Sandbox::new();
    let guardian = serve(&sandbox, options("store").concurrency(Concurrency::Timestamps));
    let [x, y] = ["x", "y"].map(|name| guardian.cell::<u8>(name));
    let scope = scope(&sandbox);
    let parent = scope.begin().unwrap();
    let _pushed = parent.push();
    let first = scope.begin().unwrap();
    assert_eq!(under(&first, || x.get()).unwrap(), 0);
    scope.run(|_| x.set(&1)).unwrap();
    y.set(&x.get().unwrap()).unwrap();
    assert!(under(&first, || y.get()).unwrap_err().is_conflict());
    assert_eq!(scope.run(|_| y.get()).unwrap(), 1);
}

#[test]
fn a_value_that_could_not_be_read_back_is_not_stored() {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<u8>,
    }
    let sandbox = Sandbox::new();
    let guardian = serve(&sandbox, options("store"));
    let map = guardian.map::<u8, Sparse>("sparse");
    map.insert(&1, &Sparse { note: Some(7) }).unwrap();
    let mut journal = libtx::Journal::open(&sandbox.node(), "work").unwrap().0;
    for refused in [
        map.insert(&1, &Sparse { note: None }).map(drop),
        map.update(&1, |value| Ok(value.replace(Sparse { note: None }))).map(drop),
        journal.append(&Sparse { note: None }),
        journal.checkpoint(&Sparse { note: None }),
    ] {
        assert!(refused.unwrap_err().to_string().contains("could not be read back"));
    }
    assert!(guardian.map::<u8, [u8; 9]>("sparse").remove(&1).is_err());
    assert_eq!(map.get(&1).unwrap(), Some(Sparse { note: Some(7) }));
}

#[test]
fn objects_of_a_newer_format_are_refused() {
    let sandbox = Sandbox::new();
    let guardian = open(&sandbox, options("store"));
    guardian.check_format().unwrap();
    guardian.map::<(), u32>("format").insert(&(), &2).unwrap();
    assert!(guardian.check_format().unwrap_err().to_string().contains("format 2"));
}
