//! What tracing costs the cheapest transaction that has a participant.
//!
//! `TXN_BENCH_BASELINE` may name another build of txn, such as one whose servers observe nothing. Without it, the
//! first two contenders are alike, and show the noise.

mod support;

use std::env;
use std::process::Stdio;

use libtx::Protocol::TwoPhase;
use support::{READ_ONLY, Stand};

fn main() {
    let baseline = env::var_os("TXN_BENCH_BASELINE").unwrap_or_else(support::program);
    let baseline = Stand::of(baseline, &env::temp_dir(), &[READ_ONLY]);
    let [untraced, traced] = [(); 2].map(|()| Stand::new(&[READ_ONLY]));
    let mut tracer = traced.txn(&["trace"]).stdout(Stdio::null()).spawn().unwrap();
    let laps = support::compare(
        "trace",
        &mut [
            ("baseline", &mut baseline.commits(&[READ_ONLY], TwoPhase)),
            ("nobody traces", &mut untraced.commits(&[READ_ONLY], TwoPhase)),
            ("traced", &mut traced.commits(&[READ_ONLY], TwoPhase)),
        ],
    );
    laps.show("nobody traces / baseline", |lap| lap[1] / lap[0]);
    laps.show("traced / nobody traces", |lap| lap[2] / lap[1]);
    drop(traced);
    assert!(tracer.wait().unwrap().success());
}
