//! Places recipes on idle peers. It is a one-phase participant, as in QuickSilver: a core belongs to a
//! transaction, and is free again when that ends, however it does.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::scheduler::{self, Load, NAME, Request as Ask};
use libtx::{Class, Connection, Error, Failure, Request, Result, Service, Tid, Timing};
use parking_lot::{Condvar, Mutex};

/// For how long a peer that did not answer is not asked again.
const SHUNNING: Duration = Duration::from_secs(15);
/// Other nodes' recipes end with no word to this one.
const POLL: Duration = Duration::from_millis(250);

struct Scheduler {
    connection: Connection,
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    placed: HashMap<Tid, String>,
    /// The recipes that run here.
    occupants: HashSet<Tid>,
    interrupted: HashSet<Tid>,
    shunned: HashMap<String, (Instant, Failure)>,
}

/// Serves until the node stops.
pub fn run(connection: &Connection, _home: &Path) -> Result<()> {
    connection.register(NAME, Class::OnePhase(Timing::WithOutcome))?;
    let (state, freed) = Default::default();
    libtx::serve(connection, Arc::new(Scheduler { connection: connection.clone(), state, freed }))
}

impl Scheduler {
    fn place(&self, tid: Tid, peers: &[String], is_urgent: bool) -> Result<String, Failure> {
        loop {
            let loads = self.survey(peers)?;
            let mut state = self.state.lock();
            let placed =
                |peer: &str| state.placed.values().filter(|own| *own == peer).count() as u32;
            let loads = loads.iter().map(|&(peer, load)| (peer, load, placed(peer)));
            if let Some(peer) = idlest(loads, is_urgent) {
                state.placed.insert(tid, peer.into());
                return Ok(peer.into());
            } else if state.interrupted.contains(&tid) {
                return Err(Failure::fault(format!("transaction {tid} has aborted")));
            }
            self.freed.wait_for(&mut state, POLL);
        }
    }

    /// The loads of those that answer, of which there is at least one.
    fn survey<'a>(&self, peers: &'a [String]) -> Result<Vec<(&'a str, Load)>, Failure> {
        let ask = |peer: &'a String| {
            let shunned = self.state.lock().shunned.get(peer).cloned();
            if let Some((_, failure)) = shunned.filter(|(since, _)| since.elapsed() < SHUNNING) {
                return Err(failure);
            }
            let load = scheduler::load(&self.connection, peer).map_err(Failure::from);
            let shun = |failure: &Failure| {
                self.state.lock().shunned.insert(peer.clone(), (Instant::now(), failure.clone()))
            };
            load.inspect_err(|failure| drop(shun(failure))).map(|load| (&**peer, load))
        };
        let answers: Vec<_> = thread::scope(|scope| {
            let start = |peer| thread::Builder::new().spawn_scoped(scope, move || ask(peer));
            let asked = peers.iter().map(start).collect::<Result<Vec<_>, _>>();
            asked.map(|asked| {
                asked.into_iter().map(|it| it.join().expect("a panic aborts")).collect()
            })
        })
        .map_err(Error::io("cannot start a thread"))?;
        if answers.iter().any(Result::is_ok) {
            return Ok(answers.into_iter().flatten().collect());
        }
        let failures = answers.into_iter().filter_map(|answer| Some(answer.err()?.message));
        Err(Failure::fault(Vec::from_iter(failures).join("\n")))
    }

    fn load(&self) -> Load {
        Load::here(self.state.lock().occupants.len() as u32)
    }

    fn free(&self, tid: Tid) -> Result<(), Failure> {
        let mut state = self.state.lock();
        state.placed.remove(&tid);
        state.occupants.remove(&tid);
        state.interrupted.remove(&tid);
        self.freed.notify_all();
        Ok(())
    }
}

/// Each peer comes with how many recipes have been placed on it, some of which it may not know of yet. Other
/// work only makes it less wanted, since a load average lags by a minute.
fn idlest<'a>(
    peers: impl Iterator<Item = (&'a str, Load, u32)>,
    is_urgent: bool,
) -> Option<&'a str> {
    let busy = peers.filter_map(|(peer, Load { cores, recipes, average }, placed)| {
        let recipes = recipes.max(placed);
        let hundredths = u64::from(recipes) * 100 + u64::from(average);
        (is_urgent || recipes < cores).then(|| (hundredths * 1000 / u64::from(cores), peer))
    });
    busy.min_by_key(|(share, _)| *share).map(|(_, peer)| peer)
}

impl Service for Scheduler {
    fn request(&self, request: Request) {
        let tid = request.tid().ok_or_else(|| Failure::mistake("this request needs a transaction"));
        match request.decode() {
            Ok(Ask::Place { peers, is_urgent }) => {
                request.respond(tid.and_then(|tid| self.place(tid, &peers, is_urgent)))
            }
            Ok(Ask::Occupy) => {
                request.respond(tid.map(|tid| _ = self.state.lock().occupants.insert(tid)))
            }
            Ok(Ask::Load) => request.respond(Ok(self.load())),
            Err(failure) => request.fail(failure),
        }
    }

    fn commit(&self, tid: Tid) -> Result<(), Failure> {
        self.free(tid)
    }

    fn abort(&self, tid: Tid) {
        self.free(tid).ok();
    }

    fn interrupt(&self, tid: Tid) {
        self.state.lock().interrupted.insert(tid);
        self.freed.notify_all();
    }

    fn promote(&self, child: Tid, _parent: Tid) -> Result<(), Failure> {
        self.free(child)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_busy_peer_with_a_free_core_is_chosen() {
        let peer = |name, cores, recipes, average, placed| {
            (name, Load { cores, recipes, average }, placed)
        };
        let choose = |peers: &[_]| idlest(peers.iter().copied(), false);
        assert_eq!(choose(&[peer("a", 2, 0, 0, 1), peer("b", 2, 0, 0, 0)]), Some("b"));
        assert_eq!(choose(&[peer("a", 2, 0, 400, 0), peer("b", 2, 1, 100, 0)]), Some("b"));
        assert_eq!(choose(&[peer("a", 2, 1, 100, 1), peer("b", 16, 4, 400, 4)]), Some("b"));
        let full = [peer("a", 2, 3, 0, 0), peer("b", 2, 0, 0, 2)];
        assert_eq!((choose(&full), idlest(full.into_iter(), true)), (None, Some("b")));
    }
}
