//! Scopes, the default transaction, files, coenter and journals.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::{fs, thread};

use libtx::{Compensation, Journal, Quorum, Transaction, coenter, default_transaction};

use super::*;

fn write(transaction: &Transaction, sandbox: &Sandbox, name: &str) -> Result<()> {
    let volume = sandbox.path("volume");
    Ok(fs::write(transaction.files(&[&volume])?.path(volume.join(name))?, name)?)
}

#[test]
fn a_scope_commits_only_what_returns_well_and_its_children_likewise() {
    let sandbox = Sandbox::new();
    let scope = scope(&sandbox);
    scope.run(|it| write(it, &sandbox, "failed").and(refuse::<()>())).unwrap_err();
    catch_unwind(AssertUnwindSafe(|| {
        scope.run::<()>(|it| panic!("{:?}", write(it, &sandbox, "panicked")))
    }))
    .unwrap_err();
    write(&scope.begin().unwrap(), &sandbox, "dropped").unwrap();
    let parent = |parent: &Transaction| {
        Scope::new("").run(|_| Scope::new("").run(|it| write(it, &sandbox, "grandchild")))?;
        Scope::new("")
            .run(|it| write(it, &sandbox, "failed child").and(refuse::<()>()))
            .unwrap_err();
        Scope::new("").top().run(|it| write(it, &sandbox, "independent"))?;
        assert_eq!(sandbox.sh("ls"), "independent\n");
        write(parent, &sandbox, "parent")
    };
    scope.run(parent).unwrap();
    assert_eq!(sandbox.sh("ls"), "grandchild\nindependent\nparent\n");
    sandbox.txn(&["undo"]).ok();
    assert_eq!(sandbox.sh("ls"), "independent\n");
    sandbox.assert_settles();
}

#[test]
fn a_conflict_on_a_file_is_retried_as_often_as_is_asked() {
    let sandbox = Sandbox::new();
    let (scope, volume) = (scope(&sandbox), sandbox.path("volume"));
    sandbox.sh("echo >count");
    let attempt = |retries, conflicts| {
        let mut tries = 0;
        let result = scope.clone().retries(retries).run(|transaction| {
            let path = transaction.files(&[&volume])?.path(volume.join("count"))?;
            let seen = fs::read_to_string(&path)?;
            tries += 1;
            (tries <= conflicts).then(|| sandbox.run(&[], "echo >>count").ok());
            Ok(fs::write(path, seen + "own")?)
        });
        (result.map_err(|error| error.is_conflict()), tries)
    };
    assert_eq!((attempt(1, 2), attempt(2, 2)), ((Err(true), 2), (Ok(()), 3)));
    assert_eq!(sandbox.sh("cat count"), "\n\n\n\n\nown");
}

#[test]
fn no_link_leads_a_path_out_of_the_transaction() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir dir; ln -s $PWD/dir absolute; ln -s $SCRATCH out; ln -s loop loop; ln -s $PWD $SCRATCH/in");
    let (transaction, volume) = (scope(&sandbox).begin().unwrap(), sandbox.path("volume"));
    let files = transaction.files(&[sandbox.path("scratch/in")]).unwrap();
    fs::write(files.path(volume.join("out/in/absolute/../dir/file")).unwrap(), "x").unwrap();
    for name in ["out", "out/file", "..", "loop"] {
        files.path(volume.join(name)).unwrap_err();
    }
    assert!(transaction.files(&[sandbox.path("scratch")]).is_err());
    fs::remove_file(files.entry(volume.join("out")).unwrap()).unwrap();
    assert_eq!(sandbox.sh("ls dir"), "");
    transaction.commit_or_fail().unwrap();
    assert_eq!(sandbox.sh("cat dir/file; ls"), "xabsolute\ndir\nloop\n");
    fs::write(files.path(volume.join("late")).unwrap(), "").unwrap_err();
}

#[test]
fn the_default_is_the_last_that_this_thread_has_pushed() {
    let sandbox = Sandbox::new();
    let [first, second] = [(); 2].map(|()| scope(&sandbox).begin().unwrap());
    let default = || default_transaction().unwrap();
    let (outer, inner) = (first.push(), second.push());
    assert_eq!((default(), thread::spawn(default).join().unwrap()), (Some(second.tid()), None));
    drop(inner);
    assert_eq!(default(), Some(first.tid()));
    drop(outer);
    assert_eq!(default(), None);
}

#[test]
fn children_can_be_vital_and_early() {
    let sandbox = Sandbox::new();
    let early = |name: &str| {
        let command = format!("rm {name}; echo {name} >>log");
        Scope::new(name)
            .early(Compensation::new(command).unwrap().directory(sandbox.path("volume")).unwrap())
    };
    let outcome = scope(&sandbox).run(|parent| {
        early("a").run(|it| write(it, &sandbox, "a"))?;
        early("b").vital().run(|it| write(it, &sandbox, "b"))?;
        assert_eq!(sandbox.sh("ls"), "a\nb\n");
        write(parent, &sandbox, "own")?;
        let used = early("c").run(|it| write(it, &sandbox, "own")).unwrap_err();
        assert!(used.to_string().contains("early child has used"), "{used}");
        Scope::new("last").vital().run(|_| refuse::<()>()).unwrap_err();
        Ok(())
    });
    assert!(outcome.unwrap_err().to_string().contains("vital child has failed: last: no"));
    assert_eq!(sandbox.sh("ls; cat log"), "log\nb\na\n");
}

#[test]
fn a_coenter_keeps_just_its_quorum_and_wakes_the_arms_that_wait() {
    let (sandbox, store) = (Sandbox::new(), StoreClient::new("store"));
    let (_guardian, scope) = (serve(&sandbox, options("store")), scope(&sandbox));
    let holder = scope.begin().unwrap();
    let pushed = holder.push();
    store.add("held", 1).unwrap();
    drop(pushed);
    let race = |quorum, keys: &[&str]| {
        let all_run = Barrier::new(keys.len());
        let arm = |_: &Transaction, key: &&str| {
            let own = store.add(&format!("{key} too"), 1);
            all_run.wait();
            if *key == "bad" { refuse() } else { own.and_then(|_| store.add(key, 1)) }
        };
        scope.run(|_| Ok(coenter(quorum, keys, arm).map_err(|error| error.to_string()))).unwrap()
    };
    assert_eq!(race(Quorum::First(1), &["held", "bad", "a"]), Ok(vec![1]));
    assert_eq!(race(Quorum::All, &["b", "a"]), Ok(vec![1, 2]));
    assert_eq!(race(Quorum::First(2), &["c", "d", "e", "f"]), Ok(vec![1, 1]));
    assert_eq!(race(Quorum::All, &["held", "g", "bad"]), Err("no".into()));
    drop(holder);
    assert_eq!(scope.run(|_| store.sum()).unwrap(), 2 * (1 + 2 + 2));
}

#[test]
fn a_journal_outlives_the_node_and_a_checkpoint_frees_the_log() {
    let sandbox = Sandbox::new();
    let reopen = || {
        sandbox.kill_everything();
        sandbox.txn(&["start"]).ok();
        Journal::<Vec<u8>, String>::open(&sandbox.node(), "work").unwrap()
    };
    let (mut journal, past) = reopen();
    assert_eq!((past.checkpoint, past.entries), (None, vec![]));
    assert!(Journal::<(), ()>::open(&sandbox.node(), "work").is_err());
    journal.append(&"old".into()).unwrap();
    journal.checkpoint(&vec![7; 1 << 20]).unwrap();
    journal.append(&"new".into()).unwrap();
    assert_eq!(sandbox.json("stats")["log_records"], 2);
    let (journal, past) = reopen();
    assert_eq!((past.checkpoint, past.entries), (Some(vec![7; 1 << 20]), vec!["new".into()]));
    journal.remove().unwrap();
    assert!(reopen().1.checkpoint.is_none());
}
