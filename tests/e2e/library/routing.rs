//! Finding services on peers, by name and by key.

use super::*;
use crate::peers::Host;

#[test]
fn a_call_goes_to_the_instance_that_has_declared_its_key_wherever_that_moves() {
    let (sandbox, store) = (Sandbox::new(), StoreClient::new("store"));
    let (a, b, scope) = (Host::of(&sandbox, "a"), Host::of(&sandbox, "b"), scope(&sandbox));
    let instances = [
        serve(&sandbox, options("store.first").keys("a".."h")),
        serve(&a, options("store.second").keys("h".."p").keys("z"..)),
        serve(&b, options("store").keys("p".."x")),
    ];
    scope
        .run(|_| {
            ["apple", "hop", "pear", "zoo"].iter().try_for_each(|key| store.add(key, 1).map(drop))
        })
        .unwrap();
    let keys = |it: &Guardian| {
        Vec::from_iter(it.map::<String, i64>("numbers").entries().unwrap().into_keys()).join(" ")
    };
    assert_eq!(instances.each_ref().map(keys), ["apple", "hop zoo", "pear"]);
    let missing = scope.run(|_| store.add("yam", 1)).unwrap_err().to_string();
    assert!(missing.contains(r#""store" for the key "yam""#), "{missing}");
    assert_eq!(scope.run(|_| StoreClient::new("store@b").sum()).unwrap(), 1);

    instances[2].stop();
    let moved = serve(&a, options("store.third").keys("p".."x"));
    scope.run(|_| store.add("plum", 1)).unwrap();
    assert_eq!(keys(&moved), "plum");
}

#[test]
fn a_transaction_that_reaches_a_guardian_by_two_ways_is_one_there() {
    let (a, b) = (Host::new(), Host::new());
    a.pair_with(&b, "a");
    let _guardians = [serve(&a, options("near")), serve(&b, options("far"))];
    let (near, far) = (StoreClient::new("near"), StoreClient::new("far"));
    let work = || {
        near.add("x", 1)?;
        Scope::new("").run(|_| far.pass("near", "x", 100).and(refuse::<()>())).unwrap_err();
        far.pass("near", "x", 1)?;
        near.add("x", 1)
    };
    scope(&a).run(|_| work().and(refuse::<()>())).unwrap_err();
    assert_eq!(scope(&a).run(|_| work()).unwrap(), 3);
    assert_eq!(scope(&b).run(|_| near.sum()).unwrap(), 3);
}

#[test]
fn a_call_whose_answer_is_lost_has_not_happened() {
    let (sandbox, bank) = (Sandbox::new(), Sandbox::staged("examples/bank"));
    let far = Sandbox::new();
    far.configure(&[("bank.all", &[&bank, "serve", "all", "0", "1"])]);
    let far = Host::in_sandbox(far);
    far.pair_with(&sandbox, "far");
    far.arm("guardian-handled");
    let script =
        format!("touch a; ! {bank} transfer 0 1 5; until {bank} transfer 0 1 7; do sleep .1; done");
    let mut job = sandbox.start_run(&[], &script);
    let paused = far.paused(&mut job, "guardian-handled");
    crate::harness::process::kill(&[far.pid_of("cm")]);
    paused.release();
    job.wait().ok();
    assert_eq!(sandbox.sh(&format!("ls; {bank} audit 2")), "a\n0:1:93 1:1:107\n");
}

#[test]
fn neither_a_journal_nor_a_broken_instance_hides_one_that_works() {
    let sandbox = Sandbox::new();
    sandbox.configure(&[("store.broken", &["false"])]);
    let (peer, scope) = (Host::of(&sandbox, "a"), scope(&sandbox));
    let _journal = libtx::Journal::<(), ()>::open(&sandbox.node(), "store.audit").unwrap();
    let _guardian = serve(&peer, options("store.far").keys("a".."h"));
    let add = |key| scope.run(|_| StoreClient::new("store").add(key, 1));
    assert_eq!(add("apple").unwrap(), 1);
    assert!(add("pear").unwrap_err().to_string().contains("store.broken"));
}
