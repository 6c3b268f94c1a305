//! A record that a server appends to the log and then releases, beside one appended to a file.

mod support;

use libtx::services::lm::{self, Durability};
use libtx::{Class, Tid};
use support::{RECORD, Stand};

fn main() {
    let stand = Stand::new(&[]);
    let connection = stand.connect();
    connection.register("writer", Class::NoState).unwrap();
    let append = |durability| {
        let connection = connection.clone();
        move |count: u64| {
            for tid in (0..count).map(|number| Tid::new(0, number)) {
                lm::append(&connection, tid, &RECORD, durability).unwrap().wait().unwrap();
                lm::release(&connection, tid, Durability::Written).unwrap().wait().unwrap();
            }
        }
    };
    let laps = support::compare(
        "log",
        &mut [
            ("appended fdatasync", &mut stand.appended_syncs()),
            ("written and released", &mut append(Durability::Written)),
            ("forced and released", &mut append(Durability::Forced)),
        ],
    );
    laps.show("(forced - written) / appended fdatasync", |lap| (lap[2] - lap[1]) / lap[0]);
}
