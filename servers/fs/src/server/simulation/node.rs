//! The real file server on a simulated machine. The log manager is what its interface promises, and
//! the transaction manager is presumed abort: each has a simulation of its own.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use libtx::services::fs::{self, Adoption, Attachment, Base, Fate};
use libtx::services::history::Collection;
use libtx::services::lm::{self, Durability};
use libtx::{Failure, Refusal, Service, Tid, Vote};

use super::script;
use crate::Shared;
use crate::commit::kept;
use crate::disk::simulated::{self, Cost, HOME, Image, Machine};
use crate::disk::{self, Errno, Handle};
use crate::fuse::Session;
use crate::peers::Peers;
use crate::server::Server;

const FS: &str = "fs";
const TM: &str = "tm";

#[derive(Clone, Debug)]
pub enum Action {
    /// This and the next three begin a transaction. The text is a [`script`].
    Work(String, Mode),
    /// Of the oldest kept work, with the paths that it is to take.
    Adopt(Option<Vec<String>>),
    /// Of the newest commit.
    Undo,
    Commit,
    /// A commit, until its record is forced.
    Decide,
    /// The rest of that commit, except that the log does not take its release.
    Stall,
    /// A program outside writes to a file, or removes it.
    Outside(String, Option<&'static str>),
    Discard,
    Collect(Collection),
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Plain,
    NoUndo,
    StayOpen,
    /// In the oldest kept work.
    Within,
}

/// What is done about a commit that recovery cannot finish.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Absent,
    Forces,
    GivesUp,
}

#[derive(Clone, Copy)]
pub struct Setting {
    pub volumes: &'static [&'static str],
    pub operator: Operator,
}

pub struct Node {
    server: Arc<Server>,
    setting: Setting,
    /// The transaction that has begun, and not ended.
    pub running: Option<Tid>,
}

impl Node {
    /// Returns once every transaction in the log has ended.
    pub fn start(setting: Setting) -> Result<Self, Failure> {
        let server = Server::recover(Arc::new(Shared::open(Path::new(HOME), Log)?))?;
        let node = Self { server, setting, running: None };
        node.recover().map(|()| node)
    }

    /// Tells each transaction that is in doubt its outcome.
    pub fn recover(&self) -> Result<(), Failure> {
        let mut tids = self.server.in_doubt();
        tids.sort_unstable();
        for tid in tids {
            if !simulated::with(|machine| is_decided(&machine.image, tid)) {
                self.server.abort(tid);
            } else if let Err(failure) = self.server.commit(tid) {
                match self.setting.operator {
                    Operator::Absent => return Err(failure),
                    Operator::Forces => self.server.force(tid)?,
                    Operator::GivesUp => self.server.discard(tid, true)?,
                }
                self.server.commit(tid)?;
            }
        }
        Ok(())
    }

    pub fn shared(&self) -> &Shared {
        &self.server.shared
    }

    pub fn session(&self, tid: Tid) -> Arc<Session> {
        self.server.serving(tid).expect("it has been attached")
    }

    /// A transaction that it begins gets the TID `fresh`.
    pub fn perform(&mut self, action: &Action, fresh: Tid) -> Result<(), Failure> {
        match action {
            Action::Work(script, mode) => self.begin(fresh, |node| node.work(fresh, script, *mode)),
            Action::Adopt(only) => self.begin(fresh, |node| {
                let only = only.as_ref().map(|paths| paths.iter().map(Into::into).collect());
                let how = Adoption { force: only.is_none(), undoable: true, only };
                node.server.adopt(fresh, node.oldest_kept()?, how)
            }),
            Action::Undo => {
                let newest = self.shared().state.history.log(1)?.pop();
                self.undo(newest.ok_or_else(|| Failure::mistake("nothing to undo"))?.tid, fresh)
            }
            Action::Commit => self.commit(),
            Action::Decide => self.decide().map(drop),
            Action::Stall => {
                STALLS.set(true);
                let committed = self.running.map(|tid| self.server.commit(tid));
                STALLS.set(false);
                assert!(!matches!(committed, Some(Ok(()))), "it ended without a release");
                Ok(())
            }
            Action::Outside(path, text) => {
                simulated::with(|machine| machine.edit_outside(path, text.map(str::as_bytes)));
                Ok(())
            }
            Action::Discard => self.server.discard(self.oldest_kept()?, false),
            Action::Collect(what) => self.shared().state.history.collect(*what).map(drop),
            Action::Restart => Self::start(self.setting).map(|node| *self = node),
        }
    }

    pub fn undo(&mut self, commit: Tid, fresh: Tid) -> Result<(), Failure> {
        self.begin(fresh, |node| node.server.undo(fresh, commit, "undo").map(drop))
    }

    fn begin(
        &mut self,
        tid: Tid,
        work: impl FnOnce(&Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let worked = work(self).inspect_err(|_| self.server.abort(tid));
        self.running = worked.is_ok().then_some(tid);
        worked
    }

    fn oldest_kept(&self) -> Result<Tid, Failure> {
        let kept = kept::list(&self.shared().state)?;
        Ok(kept.first().ok_or_else(|| Failure::mistake("no work is kept"))?.tid)
    }

    fn work(&self, tid: Tid, script: &str, mode: Mode) -> Result<(), Failure> {
        let volume = |path: &&str| {
            let stat = Handle::open_directory(Path::new(path)).and_then(|root| root.stat());
            let id = stat.map_err(|errno| disk::failure("open", Path::new(path), errno))?.id();
            Ok(fs::Volume { path: path.into(), device: id.device, inode: id.inode, channel: 0 })
        };
        let wanted = Attachment {
            volumes: self.setting.volumes.iter().map(volume).collect::<Result<_, Failure>>()?,
            lock_wait: Duration::ZERO,
            mapped_ids: None,
            label: "work".into(),
            base: if mode == Mode::Within {
                Base::Open(self.oldest_kept()?)
            } else {
                Base::Volumes
            },
            fate: if mode == Mode::StayOpen { Fate::StayOpen { name: None } } else { Fate::Apply },
            serializable: false,
            self_contained: false,
            undoable: mode != Mode::NoUndo,
        };
        self.server.attach(tid, wanted, Vec::new(), None)?;
        let ran =
            self.session(tid).enter(|view| script::run(view, script)).expect("it is being served");
        ran.map_err(|stop| Failure::fault(format!("the program failed: {stop:?}")))
    }

    /// Returns whether the server is to be told to commit.
    fn decide(&mut self) -> Result<bool, Failure> {
        let tid = self.running.take().ok_or_else(|| Failure::mistake("nothing is running"))?;
        match self.server.prepare(tid) {
            Vote::Recoverable => {}
            Vote::Abort(failure) => return Err(failure),
            _ => return Ok(false),
        }
        let logged =
            simulated::with(|machine| append(machine, TM, tid, Some(b""), Durability::Forced));
        // If the log manager dies, the record that its successor shows counts.
        simulated::with(Machine::force_log);
        if !simulated::with(|machine| is_decided(&machine.image, tid)) {
            self.server.abort(tid);
            return Err(logged.expect_err("the record is not there").into());
        }
        self.running = Some(tid);
        Ok(true)
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        self.decide()?;
        self.finish()
    }

    /// The part of a commit that follows the decision.
    pub fn finish(&mut self) -> Result<(), Failure> {
        self.running.take().map_or(Ok(()), |tid| self.server.commit(tid))
    }
}

/// The simulated manager keeps each commit record for good.
pub fn is_decided(image: &Image, tid: Tid) -> bool {
    image.log.iter().any(|record| (record.0, record.1) == (TM, tid))
}

pub fn has_plans(image: &Image) -> bool {
    image.log.iter().any(|record| record.0 == FS)
}

thread_local! {
    static STALLS: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

struct Log;

/// A full disk refuses an append, and never a release. Any other fault kills the log manager, before
/// or after it has written.
fn append(
    machine: &mut Machine,
    service: &'static str,
    tid: Tid,
    record: Option<&[u8]>,
    durability: Durability,
) -> libtx::Result<()> {
    let died = |_| Refusal::ServerDied(lm::NAME.into());
    match machine.call(if record.is_some() { Cost::Space } else { Cost::Nothing }) {
        Err(Errno::NOSPC) => return Err(Failure::fault("the log cannot grow").into()),
        called => called.map_err(died)?,
    }
    machine.log(service, tid, record);
    machine.call(Cost::Nothing).map_err(died)?;
    if durability == Durability::Forced && !(service == FS && machine.omitted == Some(RELEASE)) {
        machine.force_log();
    }
    Ok(())
}

/// Stands for the one force that the file server asks of the log.
pub const RELEASE: simulated::Site = ("the release of a plan", 0);

impl Peers for Log {
    fn append(&self, tid: Tid, record: &[u8], durability: Durability) -> libtx::Result<()> {
        simulated::with(|machine| append(machine, FS, tid, Some(record), durability))
    }

    fn release(&self, tid: Tid, durability: Durability) -> libtx::Result<()> {
        if STALLS.get() {
            return Err(libtx::Error::Disconnected);
        }
        simulated::with(|machine| append(machine, FS, tid, None, durability))
    }

    fn records(&self) -> libtx::Result<Vec<lm::Record>> {
        simulated::with(|machine| {
            machine.call(Cost::Nothing).map_err(|_| Refusal::ServerDied(lm::NAME.into()))?;
            machine.force_log();
            let own = machine.image.log.iter().filter(|record| record.0 == FS);
            Ok(own.map(|(_, tid, data)| lm::Record { tid: *tid, data: data.to_vec() }).collect())
        })
    }

    fn doom(&self, _: Tid, _: Failure) -> libtx::Result<()> {
        Ok(())
    }

    fn parent(&self, _: Tid) -> libtx::Result<Option<Tid>> {
        Ok(None)
    }

    fn is_spread(&self, _: Tid) -> libtx::Result<bool> {
        Ok(false)
    }

    fn in_doubt(&self) -> libtx::Result<std::collections::HashMap<Tid, String>> {
        Ok(Default::default())
    }

    fn visit(&self, _: Tid, _: &fs::Remote, _: &fs::Visit) -> libtx::Result<(OwnedFd, OsString)> {
        Err(libtx::Error::Disconnected)
    }

    fn is_aborting(&self, _: Tid) -> libtx::Result<bool> {
        Ok(false)
    }
}
