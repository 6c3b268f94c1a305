//! Replicated volumes, on three plain peers.

mod exact;
mod failures;
mod founding;

use std::ops::Deref;

use crate::harness::{Finished, Job, Sandbox, wait_until};
use crate::peers::Host;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// A node that shows the volume at `$SCRATCH/window`, where its scripts start.
struct Client {
    sandbox: Sandbox,
    volume: String,
}

impl Deref for Client {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Client {
    fn of(hosts: &[Host]) -> Self {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir $SCRATCH/window");
        hosts.iter().zip(NAMES).for_each(|(host, name)| host.pair_with(&sandbox, name));
        let mut client = Self { sandbox, volume: String::new() };
        client.name(&Vec::from_iter(NAMES.into_iter().zip(hosts)));
        client
    }

    fn name(&mut self, replicas: &[(&str, &Host)]) {
        let places =
            replicas.iter().map(|(name, host)| format!("{name}:{}", host.path("volume").display()));
        self.volume = format!(
            "{}={}",
            Vec::from_iter(places).join(","),
            self.path("scratch/window").display()
        );
    }

    fn start_in(&self, options: &[&str], script: &str) -> Job {
        self.start_run(
            &[&["-v", &self.volume], options].concat(),
            &format!("cd $SCRATCH/window; {script}"),
        )
    }

    fn attempt(&self, script: &str) -> Finished {
        self.start_in(&[], script).wait()
    }

    #[track_caller]
    fn does(&self, script: &str) -> String {
        self.attempt(script).ok()
    }
}

fn three() -> [Host; 3] {
    [(); 3].map(|()| Host::new())
}

/// On a busy machine, one may have been too slow for the last commit.
#[track_caller]
fn await_all<'a>(hosts: impl IntoIterator<Item = &'a Host>, script: &str, wanted: &str) {
    for host in hosts {
        wait_until(&format!("a replica has {wanted:?}"), || {
            host.start_sh(script).wait().stdout == wanted
        });
    }
}
